import { MIB } from '../support/limits.js';
import { BuiltInPartitioner, documentsPerPartition, isSmallWindow, MAX_PARTITIONS, SizeOptions } from './built-in.js';
import { partitionsAt, type Partition, type PartitionContext } from './partitioner.js';
import { bracketOf } from './ranges.js';

/** Asks the primary of a replica set for its cuts. It needs an index on the key, and the `splitVector` privilege. */
export class SplitVectorPartitioner extends BuiltInPartitioner<SizeOptions> {
  constructor(options?: SizeOptions) {
    super(SizeOptions, options);
  }

  async partition(context: PartitionContext): Promise<Partition[]> {
    const { source, field, collection } = context;
    const sizeMB = this.options.sizeMB!;
    if (await isSmallWindow(context, documentsPerPartition(context, sizeMB))) return [{}];
    // The server cuts at half of the size that it is given, so that chunks have room to grow. It takes 1 to 1,024 MB.
    const command = {
      splitVector: collection.namespace,
      keyPattern: { [field]: 1 },
      maxChunkSizeBytes: Math.ceil(Math.min(Math.max(2 * sizeMB, 1), 1024) * MIB),
      maxSplitPoints: MAX_PARTITIONS,
    };
    const { splitKeys } = await source.connection.use(`split ${source.collection}`, ({ db }) =>
      db.command(command, { promoteValues: false, bsonRegExp: true }),
    );
    const cuts = (splitKeys as Record<string, unknown>[]).map((key) => key[field]);
    return partitionsAt(cuts.filter((cut) => bracketOf(cut)));
  }
}

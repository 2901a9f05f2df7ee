import type { Document } from 'mongodb';
import { ConfigError } from '../support/errors.js';
import { BuiltInPartitioner, documentsPerPartition, FieldOptions, isSmallWindow } from './built-in.js';
import { partitionsAt, type KeyPattern, type Partition, type PartitionContext } from './partitioner.js';

const SMALL_WINDOW_MB = 64;

/** Makes a partition of each chunk. It needs the right to read the `config` database. `field` is not needed: the shard key is. */
export class ShardedPartitioner extends BuiltInPartitioner<FieldOptions> {
  constructor(options?: FieldOptions) {
    super(FieldOptions, options);
  }

  async partition(context: PartitionContext): Promise<Partition[]> {
    const { source, collection } = context;
    if (await isSmallWindow(context, documentsPerPartition(context, SMALL_WINDOW_MB))) return [{}];
    return source.connection.use(`list the chunks of ${source.collection}`, async ({ sibling }) => {
      const config = sibling('config');
      const sharding = await config
        .collection<Document & { _id: string }>('collections')
        .findOne({ _id: collection.namespace, dropped: { $ne: true } });
      if (!sharding) throw new ConfigError('the collection is not sharded');
      // Chunks name their collection by UUID since MongoDB 5.0, and by name before.
      const owner = sharding.timestamp
        ? { uuid: sharding.uuid }
        : { $or: [{ ns: collection.namespace }, ...(sharding.uuid ? [{ uuid: sharding.uuid }] : [])] };
      const chunks = await config
        .collection('chunks')
        .find(owner, { projection: { min: 1 }, sort: { min: 1 }, promoteValues: false, bsonRegExp: true })
        .toArray();
      const key: KeyPattern = Object.fromEntries(
        Object.entries(sharding.key).map(([field, kind]) => [field, kind === 'hashed' ? kind : 1]),
      );
      const cuts = chunks.slice(1).map(({ min }) => Object.keys(key).map((field) => min[field]));
      return partitionsAt(cuts, key);
    });
  }
}

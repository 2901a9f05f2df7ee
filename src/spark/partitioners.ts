import { PaginateByCountPartitioner, PaginateBySizePartitioner } from '../partition/paginate.js';
import type { Partitioner } from '../partition/partitioner.js';
import { SamplePartitioner } from '../partition/sample.js';
import { ShardedPartitioner } from '../partition/sharded.js';
import { SinglePartitioner } from '../partition/single.js';
import { SplitVectorPartitioner } from '../partition/split-vector.js';
import type { SparkSettings } from './settings.js';

/** One of the connector's own classes, bare or with its package, and with the "$" of a Scala object. */
const CLASS_NAME =
  /^(?:com\.mongodb\.spark\.(?:sql\.+connector\.read|rdd)\.partitioner\.)?(?:Mongo)?(\w+)Partitioner\$?$/i;

/** As in the connector, a partitioner ignores the options of the others. */
export function partitionerFrom(settings: SparkSettings): Partitioner | undefined {
  const field = settings.text('partitioner.options.partition.field');
  const sizeMB = settings.number('partitioner.options.partition.size');
  const samplesPerPartition = settings.number('partitioner.options.samples.per.partition');
  const count = settings.number('partitioner.options.max.number.of.partitions');
  if ((settings.text('partitioner') ?? field ?? sizeMB ?? samplesPerPartition) === undefined) return undefined;
  switch (CLASS_NAME.exec(settings.text('partitioner') ?? 'SamplePartitioner')?.[1].toLowerCase()) {
    case 'default':
    case 'sample':
    case 'autobucket':
      return new SamplePartitioner({ field, sizeMB, samplesPerPartition });
    case 'single':
    case 'singlepartition':
      return new SinglePartitioner();
    case 'paginatebycount':
    case 'paginateintopartitions':
      return new PaginateByCountPartitioner({ field, count });
    case 'paginatebysize':
      return new PaginateBySizePartitioner({ field, sizeMB });
    case 'splitvector':
      return new SplitVectorPartitioner({ field, sizeMB });
    case 'sharded':
      // The key is read from the config database.
      return new ShardedPartitioner();
    default:
      throw settings.refusal(
        'partitioner',
        "is none of the connector's partitioners, and a Java class cannot run here. Pass an object of your own as options.partitioner",
      );
  }
}

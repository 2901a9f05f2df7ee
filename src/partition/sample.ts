import { is, Optional } from '../support/options.js';
import { BuiltInPartitioner, documentsPerPartition, isSmallWindow, SizeOptions, valuesAt } from './built-in.js';
import { partitionsAt, type Partition, type PartitionContext } from './partitioner.js';
import { bracketOf } from './ranges.js';

export class SampleOptions extends SizeOptions {
  /** More samples make partitions more even. */
  @Optional(is.integer(1, 10_000))
  samplesPerPartition?: number = 10;
}

/** Up to here a sample is cheaper than finding out whether the window needs one. */
const CHEAP_SAMPLE = 200;

/** Cuts at evenly spaced values of a random sample. It is the default, and needs only the right to read. */
export class SamplePartitioner extends BuiltInPartitioner<SampleOptions> {
  constructor(options?: SampleOptions) {
    super(SampleOptions, options);
  }

  async partition(context: PartitionContext): Promise<Partition[]> {
    const { source, field, filter, count } = context;
    const perPartition = documentsPerPartition(context, this.options.sizeMB!);
    const samples = Math.min(this.options.samplesPerPartition!, perPartition);
    const size = Math.ceil((samples * count) / perPartition);
    if (count <= perPartition || (size > CHEAP_SAMPLE && (await isSmallWindow(context, perPartition)))) return [{}];
    // Sampling after the filter would read every match. This way each sampled match still stands for the same number of documents.
    const stages = [
      { $sample: { size } },
      { $match: filter },
      { $project: { _id: 0, key: `$${field}` } },
      { $sort: { key: 1 } },
    ];
    const keys = await valuesAt(source, { filter: {}, stages, allowDiskUse: true }, 'key');
    return partitionsAt(keys.filter((key, i) => i > 0 && i % samples === 0 && bracketOf(key)));
  }
}

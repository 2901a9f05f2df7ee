import { PaginateByCountPartitioner, PaginateBySizePartitioner } from '../src/partition/paginate.js';
import type { Partitioner } from '../src/partition/partitioner.js';
import { SamplePartitioner } from '../src/partition/sample.js';
import { ShardedPartitioner } from '../src/partition/sharded.js';
import { SinglePartitioner } from '../src/partition/single.js';
import { SplitVectorPartitioner } from '../src/partition/split-vector.js';

const CLASSES = {
  sample: SamplePartitioner,
  single: SinglePartitioner,
  paginateByCount: PaginateByCountPartitioner,
  paginateBySize: PaginateBySizePartitioner,
  splitVector: SplitVectorPartitioner,
  sharded: ShardedPartitioner,
};

/** By their `type` in a job file. Each class checks the keys beside it. */
export const PARTITIONERS: Record<keyof typeof CLASSES, new (settings: object) => Partitioner> = CLASSES;

import { arrayClauses } from '../mongodb/paths.js';
import { allOf } from '../mongodb/query.js';
import { is, Optional } from '../support/options.js';
import {
  BuiltInPartitioner,
  documentsPerPartition,
  FieldOptions,
  MAX_PARTITIONS,
  SizeOptions,
  valuesAt,
} from './built-in.js';
import { partitionsAt, type Partition, type PartitionContext } from './partitioner.js';
import { bracketOf } from './ranges.js';

export class CountOptions extends FieldOptions {
  /** The most partitions. */
  @Optional(is.integer(1, MAX_PARTITIONS))
  count?: number = 64;
}

/** Walks the key's index with a query for each cut. */
async function paginate(
  { source, field, filter }: PartitionContext,
  pageSize: number,
  mostCuts: number,
): Promise<Partition[]> {
  const cuts: unknown[] = [];
  // An array sorts by one of its elements, so it has no place of its own.
  const scalars = allOf(filter, field === '_id' ? undefined : { $nor: arrayClauses(field) });
  const sort = { [field]: 1 } as const;
  const projection = field.startsWith('_id.') ? { _id: 1 } : { _id: 0, [field]: 1 };
  for (let skip = pageSize, page = 0; page < mostCuts; page++) {
    const after = cuts.length > 0 ? { [field]: { $gt: cuts.at(-1) } } : undefined;
    const query = { filter: allOf(scalars, after), sort, skip, limit: 1, projection, allowDiskUse: true };
    const found = await valuesAt(source, query, field);
    if (found.length === 0) break;
    if (bracketOf(found[0])) cuts.push(found[0]);
    skip = bracketOf(found[0]) ? pageSize - 1 : skip + pageSize;
  }
  return partitionsAt(cuts);
}

/** Cuts into at most `count` even partitions. It walks the whole key, so it is slow. */
export class PaginateByCountPartitioner extends BuiltInPartitioner<CountOptions> {
  constructor(options?: CountOptions) {
    super(CountOptions, options);
  }

  async partition(context: PartitionContext): Promise<Partition[]> {
    const count = this.options.count!;
    const matches = await context.source.count({ filter: context.filter });
    return paginate(context, Math.max(1, Math.ceil(matches / count)), count - 1);
  }
}

/** Cuts into even partitions of `sizeMB`. It walks the whole key, so it is slow. */
export class PaginateBySizePartitioner extends BuiltInPartitioner<SizeOptions> {
  constructor(options?: SizeOptions) {
    super(SizeOptions, options);
  }

  partition(context: PartitionContext): Promise<Partition[]> {
    return paginate(context, documentsPerPartition(context, this.options.sizeMB!), MAX_PARTITIONS);
  }
}

import { spanAt } from '../bson/documents.js';
import { readOrdered } from '../bson/values.js';
import { checkPath } from '../mongodb/paths.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { MIB } from '../support/limits.js';
import { inOption, is, Optional, parseOptions, rule } from '../support/options.js';
import { number } from '../support/spec.js';
import type { Partition, PartitionContext, Partitioner } from './partitioner.js';

export class FieldOptions {
  /** The field to cut by, which should have an index. By default the mark's field, else `_id`. */
  @Optional(is.text)
  field?: string;
}

export class SizeOptions extends FieldOptions {
  /** The size of a partition, in mebibytes of BSON. */
  @Optional(rule('a number above 0', (value) => Number.isFinite(value) && (value as number) > 0, number))
  sizeMB?: number = 64;
}

/** More partitions than this would cost more to plan than they save. */
export const MAX_PARTITIONS = 20_000;

/** A partitioner of ours. Where it cannot work, a read falls back to another instead of failing. */
export abstract class BuiltInPartitioner<Options extends FieldOptions> implements Partitioner {
  readonly field: string | undefined;
  readonly options: Readonly<Options>;

  /** @internal */
  constructor(Rules: new () => Options, options: Options | undefined) {
    this.options = Object.freeze({ ...parseOptions(Rules, options, new.target.name) });
    this.field = this.options.field;
    inOption('field', () => this.field && checkPath(this.field, "The partitioner's field"));
  }

  abstract partition(context: PartitionContext): Promise<Partition[]>;
}

export function documentsPerPartition({ averageSize, count }: PartitionContext, sizeMB: number): number {
  return Math.max(1, Math.floor((sizeMB * MIB) / averageSize), Math.ceil(count / MAX_PARTITIONS));
}

/** Examines no more keys than one partition has. */
export async function isSmallWindow(context: PartitionContext, limit: number): Promise<boolean> {
  const { source, filter, isWindow } = context;
  return isWindow && (await source.count({ filter }, limit + 1)) <= limit;
}

/** The values at a path of the documents that a query finds, exact enough to be sent back. */
export async function valuesAt(source: Source, query: Query, path: string): Promise<unknown[]> {
  const values: unknown[] = [];
  for await (const { input, starts } of source.replies(query)) {
    for (const start of starts) {
      const span = spanAt(input, start, path.split('.'));
      values.push(span && readOrdered(input, span));
    }
  }
  return values;
}

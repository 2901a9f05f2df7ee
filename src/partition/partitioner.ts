import type { Collection } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import type { Fields } from '../support/objects.js';
import { is, type Rule } from '../support/options.js';

/** An index's fields in order, each by value (1) or by its hash. */
export type KeyPattern = Readonly<Record<string, 1 | 'hashed'>>;

/** The documents whose key lies from `lower` up to, but not including, `upper`, in BSON's order across all types. */
export interface Partition {
  /** Missing for the first partition. */
  readonly lower?: unknown;
  /** Missing for the last partition. */
  readonly upper?: unknown;
  /** For a key of several fields, or a hashed one. Each bound is then a list with a value for each field. */
  readonly key?: KeyPattern;
}

/** What a partitioner knows of a read. */
export interface PartitionContext {
  /** The source, as the driver gives it. */
  readonly collection: Collection;
  /** The key: the partitioner's `field`, else the mark's field if that has an index, else `_id`. */
  readonly field: string;
  /** The reader's `where` and window. */
  readonly filter: Fields;
  /** About how many documents the whole collection has. */
  readonly count: number;
  /** Their average size in bytes. */
  readonly averageSize: number;
  readonly signal: AbortSignal | undefined;
  /** @internal */
  readonly source: Source;
  /** @internal Whether `filter` holds a window on an indexed mark, so that counting its documents is cheap. */
  readonly isWindow: boolean;
}

/** Cuts a read into ranges of a key. */
export interface Partitioner {
  /** The field or dotted path to cut by. */
  readonly field?: string | undefined;
  /** Ascending partitions, each of which starts where the one before it ends. */
  partition(context: PartitionContext): readonly Partition[] | Promise<readonly Partition[]>;
}

export const isPartitioner: Rule = is.objectWith(
  'a partitioner, such as new SamplePartitioner({ sizeMB: 32 })',
  'partition',
);

/** The partitions that these ascending values cut a key into. */
export function partitionsAt(cuts: readonly unknown[], key?: KeyPattern): Partition[] {
  return Array.from({ length: cuts.length + 1 }, (_, i) => ({
    ...(i > 0 && { lower: cuts[i - 1] }),
    ...(i < cuts.length && { upper: cuts[i] }),
    ...(key && { key }),
  }));
}

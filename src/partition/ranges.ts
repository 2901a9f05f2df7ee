import { Tag } from '../bson/tags.js';
import { serializeValue } from '../bson/serialize.js';
import { arrayClauses } from '../mongodb/paths.js';
import { allOf } from '../mongodb/query.js';
import type { Fields } from '../support/objects.js';
import type { KeyPattern, Partition } from './partitioner.js';

/** The groups of types within which `$gte` and `$lt` compare. */
const BRACKETS = new Map<number, string>([
  ...[Tag.Double, Tag.Int32, Tag.Int64, Tag.Decimal].map((tag) => [tag, 'number'] as const),
  ...[Tag.String, Tag.ObjectId, Tag.Date, Tag.Timestamp, Tag.Binary, Tag.Boolean, Tag.Document].map(
    (tag) => [tag, String(tag)] as const,
  ),
]);

/** Undefined for values such as null, NaN, arrays and regexes, at which queries and indexes disagree on the order. */
export function bracketOf(value: unknown): string | undefined {
  if (value === undefined) return undefined;
  const bracket = BRACKETS.get(serializeValue(value).tag);
  return bracket === 'number' && String(value).includes('NaN') ? undefined : bracket;
}

/** How a read is cut. It is plain data: BSON can carry it to another process. */
export interface Layout {
  readonly field: string;
  readonly partitions: readonly Partition[];
  /** False where the filter or the field rules arrays out. */
  readonly mayHoldArrays: boolean;
}

export const WHOLE: Layout = { field: '_id', partitions: [{}], mayHoldArrays: false };

/** A filter for each partition. Every document matches exactly one. */
export function filtersOf({ field, partitions, mayHoldArrays }: Layout): Fields[] {
  if (partitions.length === 1) return [{}];
  if (partitions[0].key) return partitions.map((partition) => keyFilter(partition.key!, partition));
  const isOneBracket = new Set(partitions.slice(1).map(({ lower }) => bracketOf(lower))).size === 1;
  return partitions.map((partition) =>
    isOneBracket ? plainFilter(field, partition, mayHoldArrays) : crossTypeFilter(field, partition),
  );
}

/** Plain ranges cost the server nothing per document. They match one type, so the first partition takes all others. */
function plainFilter(field: string, { lower, upper }: Partition, mayHoldArrays: boolean): Fields {
  const arrays = mayHoldArrays ? arrayClauses(field) : [];
  if (lower === undefined) {
    const below = { [field]: { $not: { $gte: upper } } };
    return mayHoldArrays ? { $or: [below, ...arrays] } : below;
  }
  const range = { [field]: { $gte: lower, ...(upper !== undefined && { $lt: upper }) } };
  return allOf(range, mayHoldArrays ? { $nor: arrays } : undefined);
}

function crossTypeFilter(field: string, { lower, upper }: Partition): Fields {
  const value = `$${field}`;
  // As a negation, since the server may answer `$lt` from a sparse index and miss the documents without the field.
  if (lower === undefined) return { $expr: { $not: { $gte: [value, { $literal: upper }] } } };
  return expressionFilter(value, lower, upper);
}

function keyFilter(key: KeyPattern, { lower, upper }: Partition): Fields {
  const values = Object.entries(key).map(([field, kind]) =>
    kind === 'hashed' ? { $toHashedIndexKey: { $ifNull: [`$${field}`, null] } } : `$${field}`,
  );
  const exact = expressionFilter(values, lower, upper);
  // No index serves a comparison of lists. One serves a range of the first field, which holds the partition.
  const [first, last] = [lower, upper].map((bound) => (bound as unknown[] | undefined)?.[0]);
  if (typeof values[0] !== 'string' || !bracketOf(first)) return exact;
  return allOf(
    { $expr: { $gte: [values[0], { $literal: first }] } },
    bracketOf(last) ? { $expr: { $lte: [values[0], { $literal: last }] } } : undefined,
    exact,
  );
}

function expressionFilter(value: unknown, lower: unknown, upper: unknown): Fields {
  const sides = [['$gte', lower] as const, ['$lt', upper] as const].filter(([, bound]) => bound !== undefined);
  return { $expr: { $and: sides.map(([operator, bound]) => ({ [operator]: [value, { $literal: bound }] })) } };
}

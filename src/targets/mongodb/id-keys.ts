import { decimalAt } from '../../bson/decimal.js';
import { spanAt, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import { readOrdered, type Span } from '../../bson/values.js';
import type { Source } from '../../mongodb/source.js';
import type { Fields } from '../../support/objects.js';

/** Equal for values that the server holds equal without a collation, such as 1 and 1.0. */
export function valueKey(input: BsonInput, { tag, at, end }: Span): string {
  const { view } = input;
  if (tag === Tag.Int32) return `n${view.getInt32(at, true)}`;
  if (tag === Tag.Int64) return `n${view.getBigInt64(at, true)}`;
  if (tag === Tag.Double) {
    const value = view.getFloat64(at, true);
    return `n${Number.isInteger(value) ? BigInt(value) : value}`;
  }
  const decimal = tag === Tag.Decimal && decimalAt(view, at);
  if (decimal) return `n${decimalText(decimal.coefficient, decimal.exponent)}`;
  if (tag !== Tag.Document && tag !== Tag.Array) return `${tag}:${input.bytes.toString('latin1', at, end)}`;
  return tag + JSON.stringify(input.elements(at).map((field) => [input.name(field), valueKey(input, field)]));
}

function decimalText(coefficient: bigint, exponent: number): string {
  while (exponent < 0 && coefficient % 10n === 0n) [coefficient, exponent] = [coefficient / 10n, exponent + 1];
  if (exponent >= 0) return String(coefficient * 10n ** BigInt(exponent));
  // A double equals only a decimal whose fraction is made of halves.
  const isBinary = coefficient % 5n ** BigInt(-exponent) === 0n && coefficient ** 2n < 10n ** 30n;
  return isBinary ? String(Number(`${coefficient}e${exponent}`)) : `${coefficient}E${exponent}`;
}

/** A text that stands for a document's id. Undefined if it lacks a part of it. */
export function idKeyOf(input: BsonInput, start: number, idFields: readonly string[]): string | undefined {
  const spans = idFields.map((path) => spanAt(input, start, path.split('.')));
  if (spans.includes(undefined)) return undefined;
  const keys = spans.map((span) => valueKey(input, span!));
  return keys.length === 1 ? keys[0] : JSON.stringify(keys);
}

export interface StoredDocument {
  readonly input: BsonInput;
  readonly start: number;
  readonly key: string | undefined;
}

/** The documents of a collection that these rows match. */
export async function* storedDocuments(
  collection: Source,
  { input, starts }: RawDocuments,
  idFields: readonly string[],
  projection?: Fields,
): AsyncGenerator<StoredDocument> {
  const ids = starts
    .map((start) => idFields.map((path) => spanAt(input, start, path.split('.'))))
    .filter((spans) => !spans.includes(undefined));
  if (ids.length === 0) return;
  // In $in a regex would be run as a pattern.
  const isList = idFields.length === 1 && ids.every(([span]) => span!.tag !== Tag.Regex);
  const values = ids.map((spans) => spans.map((span) => readOrdered(input, span!)));
  const filter = isList
    ? { [idFields[0]]: { $in: values.map(([value]) => value) } }
    : { $or: values.map((id) => Object.fromEntries(idFields.map((path, i) => [path, { $eq: id[i] }]))) };
  for await (const reply of collection.replies({ filter, projection, batchSize: ids.length + 1 }))
    for (const start of reply.starts) yield { input: reply.input, start, key: idKeyOf(reply.input, start, idFields) };
}

import { spanAt, type RawDocuments, type DocumentRef } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import { valueKey } from '../../bson/value-key.js';
import { readOrdered } from '../../bson/values.js';
import { lookUp } from '../../mongodb/clustered.js';
import type { Source } from '../../mongodb/source.js';

/** A text that stands for a document's id. Undefined if it lacks a part of it. */
export function idKeyOf(input: BsonInput, start: number, idFields: readonly string[]): string | undefined {
  const spans = idFields.map((path) => spanAt(input, start, path.split('.')));
  if (spans.includes(undefined)) return undefined;
  const keys = spans.map((span) => valueKey(input, span!));
  return keys.length === 1 ? keys[0] : JSON.stringify(keys);
}

export type { DocumentRef };

export interface StoredDocument extends DocumentRef {
  readonly key: string | undefined;
}

/** The documents of a collection that these rows match: whole, or with `only` the top-level fields of those paths. */
export async function* storedDocuments(
  collection: Source,
  { input, starts }: RawDocuments,
  idFields: readonly string[],
  only?: readonly string[],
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
  const projection = only && Object.fromEntries(only.map((path) => [path.split('.')[0], 1]));
  for await (const reply of lookUp(collection, { filter, projection, batchSize: ids.length + 1 }))
    for (const start of reply.starts) yield { input: reply.input, start, key: idKeyOf(reply.input, start, idFields) };
}

/** The rows whose documents spell the id in another way, each with only the id fields of that document. */
export async function* otherSpellings(
  collection: Source,
  { input, starts }: RawDocuments,
  idFields: readonly string[],
): AsyncGenerator<{ start: number; stored: StoredDocument }, void> {
  const found = new Map<string | undefined, StoredDocument>();
  for await (const each of storedDocuments(collection, { input, starts }, idFields, idFields))
    found.set(each.key, each);
  const rest = starts.filter((start) => !found.has(idKeyOf(input, start, idFields)));
  if (found.size === 0 || rest.length === 0) return;
  if (starts.length === 1) return yield { start: starts[0], stored: [...found.values()][0] };
  // Only the server can tell which row a document belongs to.
  const parts = rest.length < starts.length ? [rest] : [rest.splice(0, rest.length >> 1), rest];
  for (const part of parts) yield* otherSpellings(collection, { input, starts: part }, idFields);
}

import { documentsOfSequence, type RawDocuments } from './documents.js';
import { BsonInput } from './input.js';
import { BsonOutput, encodeName } from './output.js';
import { serializeValue } from './serialize.js';
import { Tag } from './tags.js';
import { valueKey } from './value-key.js';
import { readOrdered, readValue, type Span } from './values.js';
import { ConfigError } from '../support/errors.js';
import { MIB } from '../support/limits.js';
import type { Fields } from '../support/objects.js';
import { show } from '../support/text.js';

/** An `_id` as a text of its BSON tag and bytes, which a `Set` can hold. */
export type IdKey = string;

const ID_NAME = encodeName('_id');
const IDS_PER_QUERY = 16_384;
const BYTES_PER_QUERY = 4 * MIB;
/** The driver gives these back byte for byte. */
const SAFE_TAGS: readonly number[] = [Tag.ObjectId, Tag.Int32, Tag.Int64];
/** The server holds a value of these types equal to some that have other bytes. */
const MANY_FORMS: readonly number[] = [Tag.Int32, Tag.Int64, Tag.Double, Tag.Decimal, Tag.Document];

export function keyAt(input: BsonInput, { tag, at, end }: Span): IdKey {
  return String.fromCharCode(tag) + input.bytes.toString('latin1', at, end);
}

/** The `_id` of the document at `start`. */
export function keyOfDocument(input: BsonInput, start: number): IdKey {
  const id = input.field(start, '_id');
  return id ? keyAt(input, id) : '';
}

export function keysOfDocuments({ input, starts }: RawDocuments): IdKey[] {
  return starts.map((start) => keyOfDocument(input, start));
}

/** The keys in one buffer, and where each value lies in it. */
function spread(keys: readonly IdKey[]): { input: BsonInput; spans: Span[] } {
  let end = 0;
  const spans = keys.map((key) => ({ tag: key.charCodeAt(0), at: end + 1, end: (end += key.length) }));
  return { input: new BsonInput(Buffer.from(keys.join(''), 'latin1')), spans };
}

/** The ids as values for a query. */
export function valuesOf(keys: readonly IdKey[]): unknown[] {
  const { input, spans } = spread(keys);
  return spans.map((span, i) => {
    const value = readOrdered(input, span);
    const isSafe = SAFE_TAGS.includes(span.tag) || (span.tag === Tag.String && input.isUtf8(span.at + 4, span.end));
    if (isSafe || isSentAs(value, keys[i])) return value;
    // The query would find nothing, and that would pass for a delete.
    throw new ConfigError(
      `The driver cannot ask for the document with _id ${show(readValue(input, span))}, since it would send another value. Give the document another _id, and reset the mark.`,
    );
  });
}

function isSentAs(value: unknown, key: IdKey): boolean {
  try {
    const sent = serializeValue(value);
    return keyAt(sent.input, sent) === key;
  } catch {
    return false;
  }
}

/** For each id a document that has nothing else. */
export function documentsWithIds(keys: readonly IdKey[]): RawDocuments {
  const { input, spans } = spread(keys);
  const output = new BsonOutput(input.bytes.length + 10 * keys.length + 1);
  for (const { tag, at, end } of spans) {
    const start = output.beginDocument();
    output.element(tag, ID_NAME);
    output.copy(input.bytes, at, end);
    output.endDocument(start);
  }
  return documentsOfSequence(output.written());
}

export function hasManyForms(key: IdKey): boolean {
  return MANY_FORMS.includes(key.charCodeAt(0));
}

/** For each id a text that is the same for those that the server holds equal without a collation. */
export function equalForms(keys: readonly IdKey[]): string[] {
  const { input, spans } = spread(keys);
  return spans.map((span) => valueKey(input, span));
}

/** The ids in groups that each fit into a query. */
export function groupsOf(keys: Iterable<IdKey>, most: number = IDS_PER_QUERY): IdKey[][] {
  const groups: IdKey[][] = [];
  let bytes = 0;
  for (const key of keys) {
    if (groups.length === 0 || groups.at(-1)!.length >= most || bytes + key.length > BYTES_PER_QUERY) {
      groups.push([]);
      bytes = 0;
    }
    groups.at(-1)!.push(key);
    bytes += key.length;
  }
  return groups;
}

/** In `$in` a regex would be run as a pattern, and a document with `$` names is refused. */
function needsEq(value: unknown, key: IdKey): boolean {
  return key.charCodeAt(0) === Tag.Regex || (value instanceof Map && String([...value.keys()][0]).startsWith('$'));
}

/** Matches the documents with these ids. */
export function filterForIds(keys: readonly IdKey[]): Fields {
  return filterForValues('_id', keys);
}

/** Matches the documents that have one of these values at a path. */
export function filterForValues(path: string, keys: readonly IdKey[]): Fields {
  const values = valuesOf(keys);
  const odd = values.filter((value, i) => needsEq(value, keys[i]));
  if (odd.length === 0) return { [path]: { $in: values } };
  const listed = values.filter((value, i) => !needsEq(value, keys[i]));
  return { $or: [{ [path]: { $in: listed } }, ...odd.map((value) => ({ [path]: { $eq: value } }))] };
}

import { BSON } from 'mongodb';
import { isPlainObject, setField, type Fields } from '../support/objects.js';
import { parseExtendedJson } from './extended-json.js';

/** The keys of Extended JSON that spell a value and are no operator of a query. */
const WRAPPERS = new Set([
  '$date',
  '$oid',
  '$uuid',
  '$binary',
  '$numberInt',
  '$numberLong',
  '$numberDouble',
  '$numberDecimal',
  '$timestamp',
  '$regularExpression',
  '$symbol',
  '$minKey',
  '$maxKey',
]);

function unwrapped(key: string, inner: unknown): unknown {
  // Such as { $date: new Date() }, where the value is spelt twice.
  const isValueAlready = inner instanceof Date || (typeof inner === 'object' && !isPlainObject(inner));
  if (isValueAlready && inner !== null) return inner;
  if (key === '$date' && typeof inner !== 'string' && !isPlainObject(inner))
    return unwrapped(key, { $numberLong: String(inner) });
  const part = key.startsWith('$number') ? String(inner) : inner;
  return parseExtendedJson(BSON.EJSON.stringify({ [key]: part }));
}

/** A query with each part such as `{ $oid: "…" }` replaced by the value that it spells. Throws a plain Error. */
export function withWrappersRead(query: unknown): unknown {
  if (Array.isArray(query)) return query.map(withWrappersRead);
  if (query instanceof Map) return new Map([...query].map(([key, part]) => [key, withWrappersRead(part)]));
  if (!isPlainObject(query)) return query;
  const entries = Object.entries(query);
  if (entries.length === 1 && WRAPPERS.has(entries[0][0])) return unwrapped(...entries[0]);
  const copy: Fields = {};
  for (const [key, part] of entries) setField(copy, key, key === '$literal' ? part : withWrappersRead(part));
  return copy;
}

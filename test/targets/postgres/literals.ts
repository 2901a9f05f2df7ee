import { BSON } from 'bson';
import type { Spec } from '../../support/arbitraries.js';

// What a row value should be in PostgreSQL, as text for the server's own parsers. It owes nothing to the library.

const FIRST_TIME = Date.parse('-004713-11-24T00:00:00Z');
const SCALARS: Record<string, string> = {
  ...{ string: 'text', objectId: 'text', null: 'text', boolean: 'boolean', uuid: 'uuid', binary: 'bytea' },
  ...{ byte: 'smallint', short: 'smallint', integer: 'integer', long: 'bigint', decimal: 'numeric' },
  ...{ float: 'real', double: 'double precision', timestamp: 'timestamp with time zone', day: 'date' },
};

export function sqlTypeOf(spec: Spec): string {
  if (spec.kind === 'array' && spec.element.kind in SCALARS) return `${SCALARS[spec.element.kind]}[]`;
  return SCALARS[spec.kind] ?? 'jsonb';
}

/** With the replacements of `onUnstorable: 'replace'`. */
export function literalOf(spec: Spec, value: any): unknown {
  if (value === null || value === undefined) return null;
  if (sqlTypeOf(spec) === 'jsonb') return plainJson(spec, value);
  if (spec.kind === 'array') return value.map((item: unknown) => literalOf(spec.element, item));
  if (spec.kind === 'binary') return `\\x${value.toString('hex')}`;
  if (!(value instanceof Date)) return Object.is(value, -0) ? '-0' : withoutNul(String(value));
  if (value.getTime() < FIRST_TIME) return '-infinity';
  const year = value.getUTCFullYear();
  const rest = value.toISOString().slice(-20, -1).replace('T', ' ');
  return `${String(year > 0 ? year : 1 - year).padStart(4, '0')}${rest}+00${year > 0 ? '' : ' BC'}`;
}

const withoutNul = (text: string) => text.replaceAll('\0', '\ufffd');
const quoted = (text: string) => JSON.stringify(withoutNul(text));
const objectOf = (value: object, json: (item: any, key: string) => string) =>
  `{${Object.entries(value).map(([key, item]) => `${quoted(key)}:${json(item, key)}`)}}`;

function plainJson(spec: Spec, value: any): string {
  if (value === null) return 'null';
  switch (spec.kind) {
    case 'any':
      return extendedJson(value);
    case 'struct':
      return objectOf(value, (item, key) => plainJson(new Map(spec.fields).get(key)!, item));
    case 'map':
      return objectOf(value, (item) => plainJson(spec.element, item));
    case 'array':
      return `[${value.map((item: unknown) => plainJson(spec.element, item))}]`;
    case 'timestamp':
      return quoted(value.toISOString());
    case 'day':
      return quoted(value.toISOString().split('T')[0]);
    case 'binary':
      return quoted(Buffer.from(value.value()).toString('base64'));
    case 'string':
    case 'objectId':
    case 'uuid':
      return quoted(String(value));
    default:
      return /NaN|Infinity/.test(String(value)) ? quoted(String(value)) : String(value);
  }
}

function extendedJson(value: any): string {
  if (typeof value === 'string') return quoted(value);
  if (value === null || typeof value === 'boolean') return String(value);
  if (Array.isArray(value)) return `[${value.map(extendedJson)}]`;
  if (Object.getPrototypeOf(value) === Object.prototype) return objectOf(value, extendedJson);
  if (value._bsontype === 'BSONSymbol') return `{"$symbol":${quoted(value.value)}}`;
  if (value instanceof Date && value.getTime() >= 0 && value.getUTCFullYear() < 10_000)
    return `{"$date":"${value.toISOString().replace('.000', '')}"}`;
  const isPlainNumber = ['Int32', 'Double'].includes(value._bsontype) && Number.isFinite(value.value);
  return isPlainNumber ? String(value.value) : BSON.EJSON.stringify(value, { relaxed: false });
}

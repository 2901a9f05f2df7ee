import type { DataType } from '../../../schema/data-type.js';
import { isPlainObject } from '../../../support/objects.js';
import { clashesWithEarlier, ELEMENT, partsOf, pathTo, type Difference } from './column-types.js';

const TOKEN = /"[^"\\]*(?:\\.[^"\\]*)*"|-?\d[\d.eE+-]*/g;
const WRAPPERS = new Map([
  ['$numberLong', 'long'],
  ['$numberDouble', 'double'],
  ['$numberDecimal', 'decimal'],
  ['$date', 'timestamp'],
  ['$oid', 'objectId'],
  ['$binary', 'binary'],
]);
/** Types that look like another in JSON. */
const LOOKS: Readonly<Record<string, string>> = {
  byte: 'integer',
  short: 'integer',
  float: 'double',
  day: 'timestamp',
  uuid: 'binary',
  map: 'struct',
};

/** JSON.parse would take 9.0 for 9, and an escaped `$` for a wrapper's. So a number becomes 0 or 0.5, and that `$` is left out. */
function parse(line: string): unknown {
  const standIn = (token: string): string =>
    token.startsWith('"') ? token.replace(/^"\\u0024/, '"') : /[.eE]/.test(token) ? '0.5' : '0';
  return JSON.parse(line.replace(TOKEN, standIn));
}

function nameOf(value: unknown): string {
  if (typeof value === 'number') return value === 0 ? 'integer' : 'double';
  if (Array.isArray(value)) return 'array';
  return isPlainObject(value) ? (WRAPPERS.get(Object.keys(value)[0]) ?? 'struct') : typeof value;
}

function* compare(type: DataType, value: unknown, path: string): Generator<Difference> {
  const { kind } = type.shape;
  if (value === null || kind === 'any' || kind === 'null') return;
  const earlier = nameOf(value);
  if (earlier !== (LOOKS[kind] ?? kind)) return yield { path, now: kind, earlier };
  const fields = value as Record<string, unknown>;
  const parts = new Map(partsOf(type));
  if (kind === 'struct') yield* clashesWithEarlier(parts.keys(), Object.keys(fields), path);
  for (const [name, part] of parts) {
    const inner = name === ELEMENT ? Object.values(fields) : Object.hasOwn(fields, name) ? [fields[name]] : [];
    for (const item of inner) yield* compare(part, item, pathTo(path, name));
  }
}

/** JSON Lines has no schema, so the values in the whole lines at a file's start stand for it. */
export function differencesInLines(schema: DataType, head: Uint8Array): Difference[] {
  const rows = new TextDecoder().decode(head).split('\n').slice(0, -1).filter(Boolean).map(parse);
  return rows.filter((row) => nameOf(row) === 'struct').flatMap((row) => [...compare(schema, row, '')]);
}

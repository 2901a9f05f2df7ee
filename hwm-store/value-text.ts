import { DateTime } from 'luxon';
import { Decimal128, ObjectId, Timestamp } from 'mongodb';
import { fitsInt64 } from '../src/bson/adopt.js';
import { markTypeOf, type MarkValue } from '../src/hwm/value.js';
import { isPlainObject } from '../src/support/objects.js';

/** A value as it is stored: one key for its kind, with exact text, as in `{ long: "9007199254740993" }`. */
export type StoredValue = Readonly<Record<string, string>>;

export function storeValue(value: MarkValue): StoredValue {
  if (typeof value === 'string') return { string: value };
  if (typeof value === 'number') return { double: String(value) };
  if (typeof value === 'bigint') return { long: String(value) };
  if (value instanceof Date) return { date: value.toISOString() };
  if (value instanceof Timestamp) return { timestamp: `${value.t}:${value.i}` };
  return value instanceof ObjectId ? { objectId: value.toHexString() } : { decimal: value.toString() };
}

function parseTime(text: string): Date {
  // A time as we write it needs no library, which would take most of a load.
  const time = new Date(text);
  if (time.toJSON() === text) return time;
  return DateTime.fromISO(text.replace(/ (?=[+-])/, '').replace(' ', 'T'), { zone: 'UTC' }).toJSDate();
}

const PARSERS = new Map<string, [form: RegExp, parse: (text: string) => unknown]>([
  ['string', [/^/, String]],
  ['double', [/^-?\d+(\.\d+)?(e[+-]?\d+)?$/i, Number]],
  ['long', [/^-?\d{1,19}$/, (text) => (fitsInt64(BigInt(text)) ? BigInt(text) : undefined)]],
  ['decimal', [/^-?\d/, (text) => Decimal128.fromString(text)]],
  ['date', [/^[+-]?\d{4,6}-\d\d-\d\d[T ].*(Z|[+-]\d\d(:?\d\d)?)$/i, parseTime]],
  ['timestamp', [/^\d{1,10}:\d{1,10}$/, (text) => new Timestamp({ t: parseInt(text), i: Number(text.split(':')[1]) })]],
  ['objectId', [/^[0-9a-f]{24}$/i, (text) => new ObjectId(text)]],
]);

/** Undefined for anything but a well-formed stored value. */
export function restoreValue(stored: unknown): MarkValue | undefined {
  const entries = isPlainObject(stored) ? Object.entries(stored) : [];
  if (entries.length !== 1) return undefined;
  const [[kind, text]] = entries;
  const [form, parse] = PARSERS.get(kind) ?? [];
  if (typeof text !== 'string' || !form?.test(text)) return undefined;
  try {
    const value = parse!(text);
    return markTypeOf(value) && (value as MarkValue);
  } catch {
    // The bson classes throw for a value out of range.
    return undefined;
  }
}

import { ObjectId, Timestamp, type Decimal128 } from 'mongodb';
import { bsonClassOf } from '../bson/adopt.js';
import { scaledOf } from '../bson/decimal.js';
import type { BsonInput } from '../bson/input.js';
import { MAX_DATE_MS, Tag } from '../bson/tags.js';
import { readValue, type Span } from '../bson/values.js';
import { compareNumbers, type MarkNumber } from './numbers.js';

/** A place in a mark's field, exact and as a row would hold it: an Int64 is a `bigint`. */
export type MarkValue = number | bigint | Decimal128 | Date | Timestamp | ObjectId | string;

/** The BSON types that a mark can have. All kinds of number sort together, so they are one type. */
export type MarkType = 'number' | 'date' | 'timestamp' | 'objectId' | 'string';
export type TimeType = Exclude<MarkType, 'number' | 'string'>;

export const MARK_TYPES: readonly MarkType[] = ['date', 'objectId', 'number', 'timestamp', 'string'];

export type Comparator = (a: MarkValue, b: MarkValue) => number;

export function isTimeType(type: MarkType): type is TimeType {
  return type !== 'number' && type !== 'string';
}

/** Undefined for what cannot be a mark, NaN and the infinities included. */
export function markTypeOf(value: unknown): MarkType | undefined {
  if (typeof value === 'string') return 'string';
  if (typeof value === 'bigint' || Number.isFinite(value)) return 'number';
  if (value instanceof Date) return Number.isNaN(value.getTime()) ? undefined : 'date';
  const bsonClass = bsonClassOf(value);
  if (bsonClass === 'Decimal128') return scaledOf(value as Decimal128) && 'number';
  return bsonClass === 'ObjectId' ? 'objectId' : bsonClass === 'Timestamp' ? 'timestamp' : undefined;
}

export function markValueAt(input: BsonInput, span: Span): MarkValue | undefined {
  const { tag, at, end } = span;
  if (tag === Tag.Int64) return input.view.getBigInt64(at, true);
  if (tag === Tag.Symbol) return input.text(at, end);
  const wrapped = readValue(input, span);
  const value = tag === Tag.Int32 || tag === Tag.Double ? Number(wrapped) : wrapped;
  return markTypeOf(value) && (value as MarkValue);
}

/** The server's order of two values of one type. Strings are not for this: their order is the collation's. */
export function compareMarks(a: MarkValue, b: MarkValue): number {
  if (a instanceof Date) return a.getTime() - (b as Date).getTime();
  if (a instanceof ObjectId) return Buffer.compare(a.id, (b as ObjectId).id);
  if (a instanceof Timestamp) return a.t - (b as Timestamp).t || a.i - (b as Timestamp).i;
  return compareNumbers(a as MarkNumber, b as MarkNumber);
}

/** The time in a date, an ObjectId or a BSON timestamp, in milliseconds. */
export function timeOf(value: MarkValue): number {
  if (value instanceof Timestamp) return value.t * 1000;
  return (value instanceof ObjectId ? value.getTimestamp() : (value as Date)).getTime();
}

const MAX_SECONDS = 2 ** 32 - 1;

/** The first or last value of a type at a time. A time outside the type's range gives that end of the range. */
export function valueAtTime(type: TimeType, time: number, which: 'first' | 'last' = 'first'): MarkValue {
  if (type === 'date') return new Date(Math.min(Math.max(time, -MAX_DATE_MS), MAX_DATE_MS));
  const seconds = Math.floor(time / 1000);
  const isLast = seconds > MAX_SECONDS || (which === 'last' && seconds >= 0);
  const t = Math.min(Math.max(seconds, 0), MAX_SECONDS);
  if (type === 'timestamp') return new Timestamp({ t, i: isLast ? MAX_SECONDS : 0 });
  const hex = t.toString(16).padStart(8, '0');
  return new ObjectId(hex.padEnd(24, isLast ? 'f' : '0'));
}

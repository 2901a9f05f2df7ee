import { DateTime } from 'luxon';
import { ObjectId, type Long } from 'mongodb';
import { adopt, bsonClassOf } from '../bson/adopt.js';
import { rule, type Rule } from '../support/options.js';
import { isTimeType, markTypeOf, valueAtTime, type MarkType, type MarkValue } from './value.js';

/** A `start` or `stop`: a value of the mark's type. For times and ObjectIds also a Date, a DateTime or ISO text. */
export type Position = MarkValue | DateTime | Long;

/** A user's value in the classes that marks use, or undefined if no mark can have it. */
export function toMarkValue(given: unknown): MarkValue | undefined {
  try {
    let value = adopt(given);
    const bsonClass = bsonClassOf(value);
    if (bsonClass === 'Long') value = (value as Long).toBigInt();
    if (bsonClass === 'Int32' || bsonClass === 'Double') value = Number(value);
    return markTypeOf(value) && (value as MarkValue);
  } catch {
    // `adopt` refuses what BSON cannot hold.
    return undefined;
  }
}

export const isPosition: Rule = rule(
  'a finite number, a bigint, a Decimal128, a Date, a DateTime, a Timestamp, an ObjectId or a text',
  (value) => toMarkValue(value) !== undefined,
);

/** A position as a value of `type`, or undefined if it cannot be one. A time becomes its first or last such value. */
export function positionAs(
  type: MarkType,
  given: Position,
  which: 'first' | 'last',
  zone: string,
): MarkValue | undefined {
  const value = toMarkValue(given);
  if (markTypeOf(value) === type) return value;
  if (!isTimeType(type)) return undefined;
  if (value instanceof Date) return valueAtTime(type, value.getTime(), which);
  if (typeof value !== 'string') return undefined;
  if (type === 'objectId' && /^[0-9a-f]{24}$/i.test(value)) return new ObjectId(value);
  // luxon would read a bare "1030" or "10:30" as a time today.
  const time = /^\d{4}-\d\d-\d\d/.test(value) ? DateTime.fromISO(value, { zone }).toMillis() : NaN;
  return Number.isNaN(time) ? undefined : valueAtTime(type, time, which);
}

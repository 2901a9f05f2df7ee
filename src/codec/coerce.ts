import { DateTime } from 'luxon';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { copyDecimal, scaledOf, unitsOf } from '../bson/decimal.js';
import type { BsonInput } from '../bson/input.js';
import { DAY_MS, Tag } from '../bson/tags.js';
import { bsonToText } from '../bson/text.js';
import { checkValue } from '../bson/validate.js';
import type { Span } from '../bson/values.js';
import type { TypeShape } from '../schema/data-type.js';
import { exactDouble } from './exact-numbers.js';

const NUMBER = /^(?:[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d{1,5})?|NaN|-?Infinity)$/;
/** A day, or a time with its zone and nothing finer than milliseconds. */
const TIME = /^\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,3}0*)?)?(?:Z|[+-]\d\d(?::?\d\d)?))?$/;
const UUID_TEXT = /^[0-9a-f]{8}(?:-[0-9a-f]{4}){3}-[0-9a-f]{12}$/i;

/** The row value that `.coerce()` makes of a BSON value of another type, or undefined if there is none. */
export function coerce(kind: TypeShape['kind'], input: BsonInput, span: Span): unknown {
  const { tag, at, end } = span;
  if (tag === Tag.Null || tag === Tag.Undefined) return undefined;
  if (kind === 'string') {
    checkValue(input, tag, at, end);
    return bsonToText(input, span);
  }
  if (tag === Tag.String || tag === Tag.Symbol) return fromText(kind, input.text(at, end).trim());
  if (kind === 'day' && tag === Tag.Date) return dayOf(input.int64AsNumber(at));
  if (kind === 'day' && tag === Tag.Timestamp) return dayOf(input.view.getUint32(at + 4, true) * 1000);
  if (kind === 'decimal' && tag === Tag.Double) {
    const double = input.view.getFloat64(at, true);
    return (Number.isInteger(double) && toDecimal(String(BigInt(double)))) || toDecimal(String(double));
  }
  if ((kind === 'double' || kind === 'float') && tag === Tag.Decimal)
    return toDouble(copyDecimal(input.bytes, at).toString());
  return undefined;
}

function fromText(kind: TypeShape['kind'], text: string): unknown {
  switch (kind) {
    case 'byte':
    case 'short':
    case 'integer':
    case 'long': {
      const decimal = toDecimal(text);
      const scaled = decimal && scaledOf(decimal);
      return scaled && unitsOf(scaled, 0);
    }
    case 'float':
    case 'double':
      // A long row of digits is more likely an id than a measure, and must not be rounded.
      return /^[+-]?\d{16,400}(\.0*)?$/.test(text) ? exactDouble(BigInt(text.split('.')[0])) : toDouble(text);
    case 'decimal':
      return toDecimal(text);
    case 'timestamp':
      return new Date(timeOf(text));
    case 'day':
      return dayOf(timeOf(text));
    case 'objectId':
      return /^[0-9a-f]{24}$/i.test(text) ? new ObjectId(text) : undefined;
    case 'uuid':
      return UUID_TEXT.test(text) ? new UUID(text) : undefined;
    default:
      return undefined;
  }
}

function toDecimal(text: string): Decimal128 | undefined {
  try {
    return NUMBER.test(text) ? Decimal128.fromString(text) : undefined;
  } catch {
    // It has more digits than a Decimal128.
    return undefined;
  }
}

/** The nearest double, unless the number is too large or too small for any. */
function toDouble(text: string): number | undefined {
  if (!NUMBER.test(text)) return undefined;
  const double = Number(text);
  const isOutOfRange = (double === 0 || !Number.isFinite(double)) && /^[^eE]*[1-9]/.test(text);
  return isOutOfRange ? undefined : double;
}

function timeOf(text: string): number {
  return TIME.test(text) ? DateTime.fromISO(text.replace(' ', 'T'), { zone: 'UTC' }).toMillis() : NaN;
}

function dayOf(time: number): Date {
  return new Date(Math.floor(time / DAY_MS) * DAY_MS);
}

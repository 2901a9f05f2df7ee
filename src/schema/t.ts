import type { Binary, Decimal128, ObjectId, UUID } from 'mongodb';
import { MAX_DIGITS } from '../bson/decimal.js';
import { ConfigError } from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { is } from '../support/options.js';
import { show } from '../support/text.js';
import { DataType, type FieldTypes, type RowOf, type ScalarKind } from './data-type.js';
import { checkType, Schema } from './schema.js';

function scalar<Value>(kind: ScalarKind): () => DataType<Value, false> {
  return () => new DataType({ kind });
}

/** Spark's widest decimal. A Decimal128 has 34 digits, so the rest can only be zeros. */
export const MAX_PRECISION = MAX_DIGITS + 4;

function decimal(precision?: number, scale?: number): DataType<Decimal128, false> {
  if (precision === undefined && scale === undefined) return new DataType({ kind: 'decimal' });
  const digits = precision ?? NaN;
  const fraction = scale ?? 0;
  if (!is.integer(1, MAX_PRECISION).test(digits) || !is.integer(0, digits).test(fraction)) {
    throw new ConfigError(
      `decimal(${show(precision)}, ${show(fraction)}) is not a type. Give a precision from 1 to ${MAX_PRECISION} and a scale from 0 to the precision, or neither.`,
    );
  }
  return new DataType({ kind: 'decimal', precision: digits, scale: fraction });
}

function container<Value>(kind: 'array' | 'map', element: DataType): DataType<Value, false> {
  checkType(element, `t.${kind}()`);
  if (element.isOptional) {
    throw new ConfigError(
      `The values in t.${kind}() cannot be optional. Make them .nullable(), or make the ${kind} itself .optional().`,
    );
  }
  return new DataType({ kind, element });
}

function struct<Types extends FieldTypes>(fields: Types): Schema<RowOf<Types>> {
  if (!isPlainObject(fields)) {
    throw new ConfigError(`t.struct() takes an object of types, such as { name: t.string() }, not ${show(fields)}.`);
  }
  return new Schema(Object.entries(fields).map(([name, type]) => ({ name, type })));
}

/** Builds schemas. A field is required unless it is `.nullable()` or `.optional()`. */
export const t = Object.freeze({
  /** Text. Also reads a symbol, an ObjectId as hex, and code, a regex, MinKey or MaxKey as JSON. */
  string: scalar<string>('string'),
  boolean: scalar<boolean>('boolean'),
  /** A whole number from -128 to 127, written as Int32. */
  byte: scalar<number>('byte'),
  /** A whole number from -32,768 to 32,767, written as Int32. */
  short: scalar<number>('short'),
  /** A whole number of 32 bits, written as Int32. */
  integer: scalar<number>('integer'),
  /** A whole number of 64 bits, as a `bigint`, written as Int64. */
  long: scalar<bigint>('long'),
  /** A double, or an integer that a double holds exactly. Written as Double. */
  double: scalar<number>('double'),
  /** As `double`, rounded to 32 bits. */
  float: scalar<number>('float'),
  /** A Decimal128 or an integer. With `precision` and `scale`, only values that fit them without rounding. */
  decimal,
  /** A BSON date, or the seconds of a BSON timestamp. Written as a date. */
  timestamp: scalar<Date>('timestamp'),
  /** The same as `timestamp`, under BSON's name for it. */
  date: scalar<Date>('timestamp'),
  /** A date at midnight UTC: Spark's `DateType`. */
  day: scalar<Date>('day'),
  objectId: scalar<ObjectId>('objectId'),
  /** Binary data of subtype 4. */
  uuid: scalar<UUID>('uuid'),
  /** A string that also reads a UUID, as its usual text with hyphens. Written as a string. */
  uuidText: (): DataType<string, false> => new DataType({ kind: 'string', readsUuid: true }),
  /** Binary data. Its subtype is kept. */
  binary: scalar<Binary>('binary'),
  array: <Value>(element: DataType<Value, false>): DataType<Value[], false> => container('array', element),
  /** A document with these fields. Others are left out, as the reader's `unknownFields` says. */
  struct,
  /** A document with any keys, whose values have one type. */
  map: <Value>(value: DataType<Value, false>): DataType<Record<string, Value>, false> => container('map', value),
  null: scalar<null>('null'),
  /** Any value, in the classes of the `bson` package. It is written as the very same BSON value. */
  any: scalar<unknown>('any'),
  /** A top-level field: null for a document that fits the schema, and else the whole original document. */
  rescued: (): DataType<Record<string, unknown> | null, false> =>
    new DataType({ kind: 'any' }, { isNullable: true, isRescued: true }),
});

/** The type of a place where no value has been seen. It reads as `t.any()` does, until a stream learns the true type. */
export const PLACEHOLDER: DataType = t.any().modified({ isPlaceholder: true });

import type { SchemaElement } from 'hyparquet';
import { DAY_MS } from '../../bson/tags.js';
import { BinaryVector } from '../../codec/types/binary.js';
import { BooleanVector } from '../../codec/types/boolean.js';
import { DayVector } from '../../codec/types/day.js';
import { DecimalVector } from '../../codec/types/decimal.js';
import { DoubleVector } from '../../codec/types/double.js';
import { IntegerVector } from '../../codec/types/integer.js';
import { LongVector } from '../../codec/types/long.js';
import { StringVector } from '../../codec/types/string.js';
import { TimestampVector } from '../../codec/types/timestamp.js';
import { packBits, type Slots, type Vector } from '../../codec/vector.js';
import type { DataType, ScalarKind } from '../../schema/data-type.js';
import type { ColumnRows } from './read-column.js';
import { widthOf } from './read-pages.js';
import { storedType } from './stored-schema.js';
import { putSmallUnits, putUnits } from './stored-values.js';

const JULIAN_1970 = 2_440_588;
const PER_MILLISECOND = { MILLIS: 1, MICROS: 1e3, NANOS: 1e6 };
const PHYSICAL: Record<string, ScalarKind> = {
  BOOLEAN: 'boolean',
  INT32: 'integer',
  INT64: 'long',
  INT96: 'timestamp',
  FLOAT: 'float',
  DOUBLE: 'double',
};
const CONVERTED: Record<string, ScalarKind> = { UTF8: 'string', DATE: 'day', INT_8: 'byte', INT_16: 'short' };

function unitOf({ logical_type: logical, converted_type: converted }: SchemaElement): number | undefined {
  if (logical?.type === 'TIMESTAMP') return PER_MILLISECOND[logical.unit];
  return converted === 'TIMESTAMP_MILLIS' ? 1 : converted === 'TIMESTAMP_MICROS' ? 1e3 : undefined;
}

/** The stored type of a Parquet column. */
export function leafTypeOf(element: SchemaElement): DataType {
  const { type, converted_type: converted = '', logical_type: logical } = element;
  const { precision, scale = 0 } = logical?.type === 'DECIMAL' ? logical : element;
  if (converted === 'DECIMAL' || logical?.type === 'DECIMAL') return storedType({ kind: 'decimal', precision, scale });
  if (unitOf(element)) return storedType({ kind: 'timestamp' });
  const annotation = logical?.type === 'STRING' ? 'UTF8' : logical?.type === 'DATE' ? 'DATE' : converted;
  return storedType({ kind: CONVERTED[annotation] ?? PHYSICAL[type!] ?? 'binary' });
}

/** Spreads a column's values over its slots, in buffers of their own. */
export function leafVectorOf(rows: ColumnRows, element: SchemaElement, { shape }: DataType, slots: Slots): Vector {
  const { length, gaps } = slots;
  const { data, ends } = rows;
  const width = widthOf(element);
  if (shape.kind === 'string' || shape.kind === 'binary') {
    const offsets = new Int32Array(length + 1);
    for (let slot = 0, value = 0; slot < length; slot++) {
      if (!gaps?.[slot]) value++;
      offsets[slot + 1] = width ? value * width : ends[value];
    }
    const parts = { length, gaps, offsets, data: Buffer.from(new Uint8Array(data.written()).buffer) };
    return shape.kind === 'string' ? new StringVector(parts) : new BinaryVector(parts, new Uint8Array(length));
  }
  if (shape.kind === 'decimal') return new DecimalVector(slots, decimalsOf(rows, element, shape.scale!, slots));
  if (shape.kind === 'timestamp') return new TimestampVector(slots, timesOf(rows, unitOf(element), slots));
  const bytes = new Uint8Array(length * width);
  if (!gaps) bytes.set(data.written());
  else {
    for (let slot = 0, from = 0; slot < length; slot++)
      if (!gaps[slot]) for (let at = slot * width, end = at + width; at < end;) bytes[at++] = data.bytes[from++];
  }
  switch (shape.kind) {
    case 'boolean':
      return new BooleanVector(slots, packBits(bytes, length, 1));
    case 'byte':
      return new IntegerVector(slots, new Int8Array(new Int32Array(bytes.buffer)));
    case 'short':
      return new IntegerVector(slots, new Int16Array(new Int32Array(bytes.buffer)));
    case 'integer':
      return new IntegerVector(slots, new Int32Array(bytes.buffer));
    case 'long':
      return new LongVector(slots, bytes);
    case 'day':
      return new DayVector(slots, bytes);
    default:
      return new DoubleVector(slots, width === 4 ? new Float32Array(bytes.buffer) : new Float64Array(bytes.buffer));
  }
}

/** It is exact if it is a safe integer. */
function int64At(view: DataView, at: number): number {
  return view.getInt32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
}

/** In whole milliseconds, as in MongoDB. Without a unit they are Spark's INT96: nanoseconds, and then a Julian day. */
function timesOf({ data: { view } }: ColumnRows, unit: number | undefined, { length, gaps }: Slots): Uint8Array {
  const words = new Int32Array(2 * length);
  for (let slot = 0, at = 0; slot < length; slot++) {
    if (gaps?.[slot]) continue;
    const count = int64At(view, at);
    let time: number;
    if (!unit) time = (view.getInt32(at + 8, true) - JULIAN_1970) * DAY_MS + Math.floor(count / 1e6);
    else if (Number.isSafeInteger(count)) time = Math.floor(count / unit);
    else time = Number(view.getBigInt64(at, true) / BigInt(unit));
    words[2 * slot] = time;
    words[2 * slot + 1] = Math.floor(time / 2 ** 32);
    at += unit ? 8 : 12;
  }
  return new Uint8Array(words.buffer);
}

function decimalsOf({ data, ends }: ColumnRows, element: SchemaElement, scale: number, slots: Slots): Uint8Array {
  const decimals = new DataView(new ArrayBuffer(16 * slots.length));
  const { type } = element;
  const width = widthOf(element);
  const { view, bytes } = data;
  for (let slot = 0, value = 0; slot < slots.length; slot++) {
    if (slots.gaps?.[slot]) continue;
    const start = width ? value * width : ends[value];
    const end = width ? start + width : ends[value + 1];
    value++;
    let units =
      type === 'INT32' ? view.getInt32(start, true) : type === 'INT64' ? int64At(view, start) : view.getInt8(start);
    // Bytes are big-endian.
    if (type !== 'INT32' && type !== 'INT64') for (let at = start + 1; at < end; at++) units = 256 * units + bytes[at];
    if (Math.abs(units) < 2 ** 52) putSmallUnits(decimals, 16 * slot, units, scale);
    else if (type === 'INT64') putUnits(decimals, 16 * slot, view.getBigInt64(start, true), scale);
    else
      putUnits(
        decimals,
        16 * slot,
        BigInt.asIntN(8 * (end - start), BigInt(`0x${bytes.toString('hex', start, end)}`)),
        scale,
      );
  }
  return new Uint8Array(decimals.buffer);
}

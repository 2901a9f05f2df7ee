import type { Double, Long } from 'mongodb';
import { bsonClassOf } from '../bson/adopt.js';
import { decimalAt, unitsOf } from '../bson/decimal.js';
import type { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';

/** The value of a BSON number of any kind, if it is whole. `isExact` rules out a decimal, whose scale would be lost. */
export function wholeNumberAt(
  { view }: BsonInput,
  tag: number,
  at: number,
  isExact: boolean = false,
): bigint | undefined {
  if (tag === Tag.Int32) return BigInt(view.getInt32(at, true));
  if (tag === Tag.Int64) return view.getBigInt64(at, true);
  if (tag === Tag.Double) {
    const value = view.getFloat64(at, true);
    return Number.isInteger(value) ? BigInt(value) : undefined;
  }
  const scaled = tag === Tag.Decimal && !isExact ? decimalAt(view, at) : undefined;
  return scaled && unitsOf(scaled, 0);
}

/** The number inside a row value, which may be wrapped in a `bson` class. */
export function unwrapNumber(value: unknown): number | bigint | undefined {
  if (typeof value === 'number' || typeof value === 'bigint') return value;
  const bsonClass = bsonClassOf(value);
  if (bsonClass === 'Int32' || bsonClass === 'Double') return (value as Double).value;
  return bsonClass === 'Long' ? BigInt((value as Long).toString()) : undefined;
}

/** A row value as a whole number. A number beyond 2^53 is refused, since it may have been rounded on its way here. */
export function wholeNumberOf(value: unknown): bigint | undefined {
  const number = unwrapNumber(value);
  if (typeof number !== 'number') return number;
  return Number.isSafeInteger(number) ? BigInt(number) : undefined;
}

export function exactDouble(whole: bigint): number | undefined {
  const double = Number(whole);
  return Number.isFinite(double) && BigInt(double) === whole ? double : undefined;
}

import { Decimal128 } from 'mongodb';
import { fitsInt64 } from '../bson/adopt.js';
import { scaledOf, unitsOf, type Scaled } from '../bson/decimal.js';

export type MarkNumber = number | bigint | Decimal128;

/** A finite number's exact value. A double has one too: doubling it a few times makes it whole. */
function exactly(value: MarkNumber): Scaled {
  if (typeof value === 'object') return scaledOf(value)!;
  if (typeof value === 'bigint') return { coefficient: value, exponent: 0 };
  let doublings = 0;
  for (; !Number.isInteger(value); doublings++) value *= 2;
  return { coefficient: BigInt(value) * 5n ** BigInt(doublings), exponent: -doublings };
}

/** A number as it is written, so that three steps of 0.1 make 0.3. */
function asWritten(value: MarkNumber): Scaled {
  return typeof value === 'number' && !Number.isInteger(value)
    ? scaledOf(Decimal128.fromString(String(value)))!
    : exactly(value);
}

function sum(a: Scaled, b: Scaled, times: bigint): Scaled {
  const exponent = Math.min(a.exponent, b.exponent);
  return { coefficient: unitsOf(a, -exponent)! + times * unitsOf(b, -exponent)!, exponent };
}

export function compareNumbers(a: MarkNumber, b: MarkNumber): number {
  if (typeof a !== 'object' && typeof b !== 'object') return a < b ? -1 : a > b ? 1 : 0;
  return compareNumbers(sum(exactly(a), exactly(b), -1n).coefficient, 0);
}

/** `value + times × amount`, in the kind of `value` where that kind can hold it. */
export function addNumbers(value: MarkNumber, amount: number | bigint, times: bigint): MarkNumber {
  if (times === 0n || Number(amount) === 0) return value;
  const result = sum(asWritten(value), asWritten(amount), times);
  const text = `${result.coefficient}e${result.exponent}`;
  if (typeof value !== 'object') {
    const whole = unitsOf(result, 0);
    if (typeof value === 'bigint' && whole !== undefined && fitsInt64(whole)) return whole;
    if (Math.abs(Number(text)) <= Number.MAX_SAFE_INTEGER) return Number(text);
    if (whole !== undefined && fitsInt64(whole)) return whole;
  }
  return Decimal128.fromStringWithRounding(text);
}

/** The fewest steps from `origin` that reach `value`. Negative where the value lies below. */
export function stepsToReach(origin: MarkNumber, value: MarkNumber, step: number | bigint): bigint {
  const gap = sum(asWritten(value), asWritten(origin), -1n);
  const size = asWritten(step);
  const scale = -Math.min(gap.exponent, size.exponent);
  const dividend = unitsOf(gap, scale)!;
  const divisor = unitsOf(size, scale)!;
  return dividend / divisor + (dividend % divisor > 0n ? 1n : 0n);
}

import { Decimal128 } from 'mongodb';
import { fitsInt64 } from './adopt.js';
import { COEFFICIENT_LIMIT, decimalAt, MAX_DIGITS, type Scaled } from './decimal.js';
import type { BsonInput } from './input.js';
import type { BsonOutput } from './output.js';
import { Tag } from './tags.js';
import { readValue, type Span } from './values.js';

/**
 * Writes a number in the one form that all equal numbers have, and gives its tag. With `mayNarrow` that form has the
 * narrowest type that holds it. Gives undefined, and writes nothing, for a value that stays as it is.
 */
export function writeCanonicalNumber(
  output: BsonOutput,
  input: BsonInput,
  span: Span,
  mayNarrow: boolean,
): number | undefined {
  const { tag, at } = span;
  if (tag === Tag.Int64 && mayNarrow) return writeWhole(output, input.view.getBigInt64(at, true));
  if (tag === Tag.Double) return writeDouble(output, input.view.getFloat64(at, true), mayNarrow);
  if (tag !== Tag.Decimal) return undefined;
  const scaled = decimalAt(input.view, at);
  if (scaled) return writeDecimal(output, shortest(scaled), mayNarrow);
  return mayNarrow ? writeDouble(output, Number(String(readValue(input, span))), true) : undefined;
}

function writeWhole(output: BsonOutput, value: bigint): number {
  const isSmall = BigInt.asIntN(32, value) === value;
  const at = output.claim(isSmall ? 4 : 8);
  if (isSmall) output.view.setInt32(at, Number(value), true);
  else output.view.setBigInt64(at, value, true);
  return isSmall ? Tag.Int32 : Tag.Int64;
}

function writeDouble(output: BsonOutput, value: number, mayNarrow: boolean): number {
  if (mayNarrow && Number.isInteger(value) && fitsInt64(BigInt(value))) return writeWhole(output, BigInt(value));
  output.double(value === 0 ? 0 : value);
  return Tag.Double;
}

function writeDecimal(output: BsonOutput, { coefficient, exponent }: Scaled, mayNarrow: boolean): number {
  const text = `${coefficient}E${exponent}`;
  if (mayNarrow && exponent === 0 && fitsInt64(coefficient)) return writeWhole(output, coefficient);
  if (mayNarrow && isDouble({ coefficient, exponent })) return writeDouble(output, Number(text), true);
  output.copy(Decimal128.fromString(text).bytes);
  return Tag.Decimal;
}

/** Without zeros at the end of a fraction, and without an exponent for a whole number that can do without. */
function shortest({ coefficient, exponent }: Scaled): Scaled {
  if (coefficient === 0n) return { coefficient, exponent: 0 };
  while (coefficient % 10n === 0n) [coefficient, exponent] = [coefficient / 10n, exponent + 1];
  if (exponent <= 0 || exponent >= MAX_DIGITS) return { coefficient, exponent };
  const whole = coefficient * 10n ** BigInt(exponent);
  return whole < COEFFICIENT_LIMIT && -whole < COEFFICIENT_LIMIT
    ? { coefficient: whole, exponent: 0 }
    : { coefficient, exponent };
}

/** Whether a double has exactly this value. Ten is two times five, and the twos cost a double no digit. */
function isDouble({ coefficient, exponent }: Scaled): boolean {
  const fives = 5n ** BigInt(Math.abs(exponent));
  if (exponent < 0 && coefficient % fives !== 0n) return false;
  const digits = exponent < 0 ? coefficient / fives : coefficient * fives;
  return Number.isFinite(Number(digits)) && BigInt(Number(digits)) === digits;
}

import { copyDecimal, decimalAt } from './decimal.js';
import type { BsonInput } from './input.js';
import { Tag } from './tags.js';
import type { Span } from './values.js';

/** Equal for values that the server holds equal without a collation, such as 1 and 1.0. */
export function valueKey(input: BsonInput, { tag, at, end }: Span): string {
  const { view } = input;
  if (tag === Tag.Int32) return `n${view.getInt32(at, true)}`;
  if (tag === Tag.Int64) return `n${view.getBigInt64(at, true)}`;
  if (tag === Tag.Double) {
    const value = view.getFloat64(at, true);
    return `n${Number.isInteger(value) ? BigInt(value) : value}`;
  }
  if (tag === Tag.Decimal) {
    const decimal = decimalAt(view, at);
    return `n${decimal ? decimalText(decimal.coefficient, decimal.exponent) : copyDecimal(input.bytes, at)}`;
  }
  if (tag !== Tag.Document && tag !== Tag.Array)
    return `${tag === Tag.Symbol ? Tag.String : tag}:${input.bytes.toString('latin1', at, end)}`;
  return tag + JSON.stringify(input.elements(at).map((field) => [input.name(field), valueKey(input, field)]));
}

function decimalText(coefficient: bigint, exponent: number): string {
  while (exponent < 0 && coefficient % 10n === 0n) [coefficient, exponent] = [coefficient / 10n, exponent + 1];
  if (exponent >= 0) return String(coefficient * 10n ** BigInt(exponent));
  // A double equals only a decimal whose fraction is made of halves, and of at most 53 bits.
  const fives = 5n ** BigInt(-exponent);
  const isBinary = coefficient % fives === 0n && (coefficient / fives) ** 2n < 2n ** 106n;
  return isBinary ? String(Number(`${coefficient}e${exponent}`)) : `${coefficient}E${exponent}`;
}

import { EXPONENT_BIAS } from '../../../bson/decimal.js';
import type { BsonOutput } from '../../../bson/output.js';

const BASE = 10_000;
const Sign = { Plus: 0, Minus: 0x4000, NaN: 0xc000, Infinity: 0xd000, MinusInfinity: 0xf000 } as const;
const POWERS_OF_TEN = [1, 10, 100, 1000];

/** The coefficient, lowest part first: as words of 32 bits, and then as digits of `BASE`. */
const words = new Uint32Array(4);
const digits = new Uint16Array(10);

/** Turns `words` into `digits`, and tells how many there are. */
function convert(): number {
  let count = 0;
  for (let top = 3; ; count++) {
    while (top >= 0 && words[top] === 0) top--;
    if (top < 0) return count;
    let rest = 0;
    for (let i = top; i >= 0; i--) {
      const part = rest * 2 ** 32 + words[i];
      words[i] = part / BASE;
      rest = part - words[i] * BASE;
    }
    digits[count] = rest;
  }
}

function multiply(count: number, factor: number): number {
  let carry = 0;
  for (let i = 0; i < count; i++) {
    const product = digits[i] * factor + carry;
    carry = (product / BASE) | 0;
    digits[i] = product - carry * BASE;
  }
  digits[count] = carry;
  return carry > 0 ? count + 1 : count;
}

function writeParts(output: BsonOutput, count: number, weight: number, sign: number, scale: number): void {
  const at = output.claim(12 + 2 * count);
  const { view } = output;
  view.setInt32(at, 8 + 2 * count);
  view.setInt16(at + 4, count);
  view.setInt16(at + 6, weight);
  view.setUint16(at + 8, sign);
  view.setUint16(at + 10, scale);
  for (let i = 0; i < count; i++) view.setUint16(at + 12 + 2 * i, digits[count - 1 - i]);
}

export function isInfinite(source: DataView, at: number): boolean {
  return ((source.getInt32(at + 12, true) >>> 26) & 31) === 30;
}

export function writeNaN(output: BsonOutput): void {
  writeParts(output, 0, 0, Sign.NaN, 0);
}

/** Writes a Decimal128 as a `numeric` with its size in front. Every one fits, with all its decimal places. */
export function writeNumeric(output: BsonOutput, source: DataView, at: number): void {
  const top = source.getInt32(at + 12, true);
  if (((top >>> 27) & 15) === 15) {
    const sign = top & (1 << 26) ? Sign.NaN : top < 0 ? Sign.MinusInfinity : Sign.Infinity;
    return writeParts(output, 0, 0, sign, 0);
  }
  const isTooLong = ((top >>> 29) & 3) === 3;
  const exponent = ((top >>> (isTooLong ? 15 : 17)) & 0x3fff) - EXPONENT_BIAS;
  const scale = Math.max(0, -exponent);
  for (let i = 0; i < 3; i++) words[i] = source.getUint32(at + 4 * i, true);
  words[3] = top & 0x1ffff;
  let count = convert();
  // The standard reads a coefficient of more than 34 digits as zero.
  if (count === 0 || isTooLong || (count === 9 && digits[8] >= 100)) return writeParts(output, 0, 0, Sign.Plus, scale);
  // The decimal point must fall between two digits of the base.
  count = multiply(count, POWERS_OF_TEN[exponent & 3]);
  writeParts(output, count, count - 1 + (exponent >> 2), top < 0 ? Sign.Minus : Sign.Plus, scale);
}

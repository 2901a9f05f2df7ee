import { Decimal128 } from 'mongodb';

/** A finite decimal number: coefficient × 10^exponent. */
export interface Scaled {
  readonly coefficient: bigint;
  readonly exponent: number;
}

export const EXPONENT_BIAS = 6176;
export const MAX_DIGITS = 34;
export const COEFFICIENT_LIMIT = 10n ** BigInt(MAX_DIGITS);

/** Reads an IEEE 754 decimal128 in its binary-integer form. NaN and the infinities give undefined. */
export function decimalAt(view: DataView, at: number): Scaled | undefined {
  const top = view.getUint32(at + 12, true);
  if (((top >>> 27) & 15) === 15) return undefined;
  // The standard reads a coefficient of more than 34 digits as zero.
  if (((top >>> 29) & 3) === 3) return { coefficient: 0n, exponent: ((top >>> 15) & 0x3fff) - EXPONENT_BIAS };
  const digits = (BigInt.asUintN(49, view.getBigUint64(at + 8, true)) << 64n) | view.getBigUint64(at, true);
  const coefficient = digits < COEFFICIENT_LIMIT ? digits : 0n;
  return { coefficient: top >>> 31 ? -coefficient : coefficient, exponent: ((top >>> 17) & 0x3fff) - EXPONENT_BIAS };
}

export function scaledOf({ bytes }: Decimal128): Scaled | undefined {
  return decimalAt(new DataView(bytes.buffer, bytes.byteOffset, 16), 0);
}

/** The value in units of 10^-scale, or undefined where that would round. */
export function unitsOf({ coefficient, exponent }: Scaled, scale: number): bigint | undefined {
  const shift = exponent + scale;
  if (shift >= 0) return coefficient * 10n ** BigInt(shift);
  const divisor = 10n ** BigInt(-shift);
  return coefficient % divisor === 0n ? coefficient / divisor : undefined;
}

/** By its shortest text. A whole number of 64 bits keeps all of its digits, as it does when it is read as a long. */
export function decimalOfDouble(double: number): Decimal128 {
  const isLong = Number.isInteger(double) && double >= -(2 ** 63) && double < 2 ** 63;
  return Decimal128.fromString(String(isLong ? BigInt(double) : double));
}

export function copyDecimal(bytes: Uint8Array, at: number): Decimal128 {
  const own = Buffer.allocUnsafe(16);
  for (let i = 0; i < 16; i++) own[i] = bytes[at + i];
  return new Decimal128(own);
}

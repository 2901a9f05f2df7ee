import { copyDecimal, EXPONENT_BIAS } from '../bson/decimal.js';
import { doubleText } from '../bson/text.js';
import type { TextOutput } from './output.js';

const POINT = 0x2e;
const MINUS = 0x2d;
const SHORT_FRACTION = 6;
const POWERS_OF_TEN = [1, 10, 100, 1e3, 1e4, 1e5, 1e6];

/** An Int64 as a number, exact up to 2^53 and never rounded back into that range. */
export function int64At(view: DataView, at: number): number {
  return view.getInt32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
}

export function writeInt64(output: TextOutput, view: DataView, at: number): void {
  const value = int64At(view, at);
  if (Number.isSafeInteger(value)) output.integer(value);
  else output.ascii(String(view.getBigInt64(at, true)));
}

/** Writes `units` × 10^-`places`. */
function writeFixed(output: TextOutput, units: number, places: number): void {
  const fraction = units % POWERS_OF_TEN[places];
  output.integer((units - fraction) / POWERS_OF_TEN[places]);
  if (places === 0) return;
  output.byte(POINT);
  output.digits(fraction, places);
}

/**
 * Writes a double with a short fraction, as prices have, or gives false. No two decimals of up to 15 digits share a
 * double, so digits that give the value back are its shortest.
 */
function writeShortDouble(output: TextOutput, value: number, leastPlaces: number): boolean {
  const size = Math.abs(value);
  if (!(size < 1e7 && (size >= 1e-3 || Object.is(value, 0)))) return false;
  for (let places = leastPlaces; places <= SHORT_FRACTION; places++) {
    const units = Math.round(size * POWERS_OF_TEN[places]);
    if (units / POWERS_OF_TEN[places] !== size) continue;
    if (value < 0) output.byte(MINUS);
    writeFixed(output, units, places);
    return true;
  }
  return false;
}

/** A finite double, as JavaScript prints it. */
export function writeDouble(output: TextOutput, value: number): void {
  if (!writeShortDouble(output, value, 0)) output.ascii(String(value));
}

/** A finite double, with a fraction even if it is whole. */
export function writeDoubleWithPoint(output: TextOutput, value: number): void {
  if (!writeShortDouble(output, value, 1)) output.ascii(doubleText(value));
}

export function isFiniteDecimal(view: DataView, at: number): boolean {
  return ((view.getUint32(at + 12, true) >>> 27) & 15) !== 15;
}

/** A Decimal128, as the `bson` package prints it. */
export function writeDecimal(output: TextOutput, view: DataView, at: number): void {
  const top = view.getUint32(at + 12, true);
  const places = EXPONENT_BIAS - ((top >>> 17) & 0x3fff);
  const high = view.getUint32(at + 4, true);
  const isShort = (top & 0x1ffff) === 0 && view.getUint32(at + 8, true) === 0 && high < 2 ** 21;
  if (!isShort || places < 0 || places > SHORT_FRACTION)
    return output.ascii(copyDecimal(new Uint8Array(view.buffer, view.byteOffset + at, 16), 0).toString());
  if (top >>> 31) output.byte(MINUS);
  writeFixed(output, high * 2 ** 32 + view.getUint32(at, true), places);
}

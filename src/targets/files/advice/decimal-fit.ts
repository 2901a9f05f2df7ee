import { decimalAt, EXPONENT_BIAS } from '../../../bson/decimal.js';
import type { ArrayVector } from '../../../codec/types/array.js';
import type { DecimalVector } from '../../../codec/types/decimal.js';
import type { StructVector } from '../../../codec/types/struct.js';
import type { Vector } from '../../../codec/vector.js';
import type { DataType } from '../../../schema/data-type.js';
import { isDecimalText, partsOf, pathTo } from './column-types.js';

const MAX_PRECISION = 38;
const POWERS_OF_TEN = Array.from({ length: 17 }, (_, power) => 10 ** power);

/** The digits that a column's decimals need on either side of the point. */
export class DecimalFit {
  hasValues = false;
  private isFinite = true;
  private whole = 0;
  private fraction = 0;
  /** With the zeros at the end, which 12.50 should keep but does not need. */
  private writtenFraction = 0;

  add(view: DataView, at: number): void {
    this.hasValues = true;
    const top = view.getUint32(at + 12, true);
    const isShort = (top & 0x1ffff) === 0 && view.getUint32(at + 8, true) === 0 && view.getUint16(at + 6, true) === 0;
    // Fast path without a BigInt: a coefficient below 2^48 that fits the digits seen so far.
    if (isShort && ((top >>> 29) & 3) !== 3) {
      const scale = EXPONENT_BIAS - ((top >>> 17) & 0x3fff);
      const coefficient = view.getUint32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
      const fitsWhole = coefficient < POWERS_OF_TEN[Math.min(16, Math.max(0, this.whole + scale))];
      const fitsFraction =
        scale <= this.fraction || coefficient % POWERS_OF_TEN[Math.min(16, scale - this.fraction)] === 0;
      if (scale <= this.writtenFraction && fitsWhole && fitsFraction) return;
    }
    const scaled = decimalAt(view, at);
    if (!scaled) return void (this.isFinite = false);
    const { coefficient, exponent } = scaled;
    this.writtenFraction = Math.max(this.writtenFraction, -exponent);
    if (coefficient === 0n) return;
    const digits = String(coefficient < 0n ? -coefficient : coefficient);
    this.whole = Math.max(this.whole, digits.length + exponent);
    this.fraction = Math.max(this.fraction, -exponent - (digits.length - digits.replace(/0+$/, '').length));
  }

  /** The type that holds all the values, or why there is none. */
  verdict(): { precision: number; scale: number } | { obstacle: string } {
    const { whole, fraction, writtenFraction } = this;
    if (!this.isFinite) return { obstacle: 'it has NaN or an infinity' };
    if (whole + fraction > MAX_PRECISION)
      return { obstacle: `its values need ${whole + fraction} digits, and ${MAX_PRECISION} is the most` };
    const scale = whole + writtenFraction <= MAX_PRECISION ? writtenFraction : fraction;
    // Later values may be larger, and up to 18 digits take the same room.
    return { precision: whole + scale <= 18 ? 18 : MAX_PRECISION, scale };
  }
}

type FitFor = (path: string) => DecimalFit | undefined;
export type Measure = (vector: Vector, from: number, to: number) => void;

/** Measures the decimals without a precision in a column of this type. `fitFor` may pass over a path. */
export function measurer(type: DataType, fitFor: FitFor, path: string = ''): Measure | undefined {
  const measure = valuesMeasurer(type, fitFor, path);
  if (!measure) return undefined;
  // Skip nulls: their slots, and those nested in them, hold arbitrary bytes.
  return (vector, from, to) => {
    let start = from;
    for (let index = from; vector.gaps && index < to; index++) {
      if (!vector.isGap(index)) continue;
      if (start < index) measure(vector, start, index);
      start = index + 1;
    }
    if (start < to) measure(vector, start, to);
  };
}

function valuesMeasurer(type: DataType, fitFor: FitFor, path: string): Measure | undefined {
  const fit = isDecimalText(type) && fitFor(path);
  if (fit) {
    return (vector, from, to) => {
      const { view } = vector as DecimalVector;
      for (let index = from; index < to; index++) fit.add(view, index * 16);
    };
  }
  const parts = partsOf(type).map(([name, part]) => measurer(part, fitFor, pathTo(path, name)));
  if (!parts.some(Boolean)) return undefined;
  if (type.shape.kind === 'struct')
    return (vector, from, to) => parts.forEach((part, i) => part?.((vector as StructVector).children[i], from, to));
  return (vector, from, to) => {
    const { items, offsets } = vector as ArrayVector;
    parts[0]!(items, offsets[from], offsets[to]);
  };
}

import type { Decimal128 } from 'mongodb';
import { bsonClassOf } from '../../bson/adopt.js';
import {
  copyDecimal,
  decimalAt,
  decimalOfDouble,
  COEFFICIENT_LIMIT,
  EXPONENT_BIAS,
  unitsOf,
} from '../../bson/decimal.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { wholeNumberAt, wholeNumberOf } from '../exact-numbers.js';
import { FixedBytesBuilder, FixedBytesVector } from '../fixed-bytes.js';

const POWERS_OF_TEN = Array.from({ length: 39 }, (_, power) => Number(`1e${power}`));

/** BSON's own 16 bytes per slot, since a fixed scale would lose each value's digits and exponent. */
export class DecimalVector extends FixedBytesVector<Decimal128> {
  protected valueAt(index: number): Decimal128 {
    return copyDecimal(this.bytes, index * 16);
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    this.copySlot(index, 16, output);
    return Tag.Decimal;
  }
}

export class DecimalBuilder extends FixedBytesBuilder {
  constructor(
    type: DataType,
    private readonly precision: number | undefined,
    private readonly scale: number = 0,
  ) {
    super(type, 16, DecimalVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Decimal) {
      this.copySlot(input.view, at, index);
      if (this.fits(index)) return;
    } else if ((tag === Tag.Int32 || tag === Tag.Int64) && this.store(wholeNumberAt(input, tag, at), index)) {
      return;
    } else if (tag === Tag.Double && this.type.readsDoubles) {
      if (this.store(decimalOfDouble(input.view.getFloat64(at, true)), index)) return;
    }
    this.unfit(input, tag, at, end, index);
  }

  protected store(value: unknown, index: number): boolean {
    if (bsonClassOf(value) === 'Decimal128') {
      this.bytes.set((value as Decimal128).bytes, index * 16);
      return this.fits(index);
    }
    const whole = wholeNumberOf(value);
    if (whole === undefined) return false;
    const size = whole < 0n ? -whole : whole;
    const signAndExponent = (whole < 0n ? 1n << 63n : 0n) | (BigInt(EXPONENT_BIAS) << 49n);
    this.view.setBigUint64(index * 16, size, true);
    this.view.setBigUint64(index * 16 + 8, signAndExponent | (size >> 64n), true);
    return size < COEFFICIENT_LIMIT && this.fits(index);
  }

  private fits(index: number): boolean {
    const { view, precision, scale } = this;
    if (precision === undefined) return true;
    // A coefficient below 2^48 with no more decimals than the scale, as money has, is checked without a BigInt.
    const at = index * 16;
    const top = view.getUint32(at + 12, true);
    const shift = ((top >>> 17) & 0x3fff) - EXPONENT_BIAS + scale;
    const isShort = (top & 0x1ffff) === 0 && view.getUint32(at + 8, true) === 0 && view.getUint16(at + 6, true) === 0;
    if (isShort && shift >= 0 && shift <= precision) {
      return view.getUint32(at + 4, true) * 2 ** 32 + view.getUint32(at, true) < POWERS_OF_TEN[precision - shift];
    }
    const scaled = decimalAt(view, at);
    const units = scaled && unitsOf(scaled, scale);
    return units !== undefined && (units < 0n ? -units : units) < 10n ** BigInt(precision);
  }
}

import { COEFFICIENT_LIMIT, decimalAt, EXPONENT_BIAS, unitsOf } from '../../bson/decimal.js';
import { BsonOutput } from '../../bson/output.js';
import { toReversibleJson } from '../../bson/to-json.js';
import { makeBuilder } from '../../codec/make-builder.js';
import type { AnyVector } from '../../codec/types/any.js';
import { DecimalVector } from '../../codec/types/decimal.js';
import { StringVector } from '../../codec/types/string.js';
import type { FixedBytesVector } from '../../codec/fixed-bytes.js';
import { NULL, type Slots, type Vector } from '../../codec/vector.js';
import { writeDecimal } from '../../json/numbers.js';
import { TextOutput } from '../../json/output.js';
import type { DataType } from '../../schema/data-type.js';
import { HEX } from '../files/formats/parquet/plain.js';

/** The values of single columns in their stored form. */

export function nullsOf(type: DataType, length: number): Vector {
  const builder = makeBuilder(type);
  builder.reserve(length);
  if (length > 0) builder.gaps.setMissing(0, length);
  return builder.finish(length);
}

/** Numbers in a type that holds all of them. */
export function widened(vector: Vector, type: DataType): Vector {
  const builder = makeBuilder(type.modified({ readsDoubles: true }));
  const output = new BsonOutput(32);
  const input = (output.claim(32), output.toInput());
  builder.reserve(vector.length);
  for (let slot = 0; slot < vector.length; slot++) {
    output.length = 1;
    vector.encode(slot, output, 0);
    if (vector.isGap(slot)) builder.gaps.set(slot, NULL);
    else builder.decode(input, output.bytes[0], 1, output.length, slot);
  }
  return builder.finish(vector.length);
}

export function textsOf(slots: Slots, write: (slot: number, output: TextOutput) => void): StringVector {
  const { length, gaps } = slots;
  const output = new TextOutput(256);
  const offsets = new Int32Array(length + 1);
  for (let slot = 0; slot < length; slot++) {
    if (!gaps?.[slot]) write(slot, output);
    offsets[slot + 1] = output.length;
  }
  return new StringVector({ length, gaps, offsets, data: output.written() });
}

export function writeText(text: string, output: BsonOutput): void {
  const at = output.claim(Buffer.byteLength(text));
  output.bytes.write(text, at);
}

/** The same text as in plain Parquet, and a UUID in its usual form. */
export function asText(vector: Vector, { shape }: DataType, slots: Slots): StringVector {
  const { view, bytes } = vector as FixedBytesVector<unknown>;
  if (shape.kind === 'objectId') return hexOf(bytes, slots, [12]);
  if (shape.kind === 'uuid') return hexOf(bytes, slots, [4, 2, 2, 2, 6]);
  if (shape.kind === 'decimal') return textsOf(slots, (slot, output) => writeDecimal(output, view, 16 * slot));
  const { input, tags, offsets } = vector as AnyVector;
  return textsOf(slots, (slot, output) =>
    writeText(toReversibleJson(input, { tag: tags[slot], at: offsets[slot], end: offsets[slot + 1] }), output),
  );
}

/** Each value is groups of so many bytes, with a dash between them. */
function hexOf(bytes: Uint8Array, { length, gaps }: Slots, groups: readonly number[]): StringVector {
  const width = groups.reduce((sum, size) => sum + 2 * size + 1, -1);
  const data = Buffer.alloc(length * width, '-');
  const view = new DataView(data.buffer, data.byteOffset, data.length);
  const offsets = new Int32Array(length + 1);
  for (let slot = 0, from = 0; slot < length; slot++) {
    for (let group = 0, at = slot * width; group < groups.length; group++, at++) {
      for (const end = from + groups[group]; from < end; from += 2, at += 4)
        view.setInt32(at, HEX[bytes[from]] | (HEX[bytes[from + 1]] << 16), true);
    }
    offsets[slot + 1] = (slot + 1) * width;
  }
  return new StringVector({ length, gaps, offsets, data });
}

/** Decimals with as many places as their column, so that equal values have equal bytes. */
export function atScale({ view, bytes }: DecimalVector, scale: number, slots: Slots): DecimalVector {
  let copy: DataView | undefined;
  for (let slot = 0, at = 0; slot < slots.length; slot++, at += 16) {
    if (slots.gaps?.[slot]) continue;
    const top = view.getInt32(at + 12, true);
    const shift = ((top >>> 17) & 0x3fff) - EXPONENT_BIAS + scale;
    const low = view.getUint32(at + 4, true) * 2 ** 32 + view.getUint32(at, true);
    const isShort = (top & 0x1ffff) === 0 && view.getInt32(at + 8, true) === 0 && shift >= 0 && shift < 16;
    if (isShort && shift === 0 && (low > 0 || top >= 0)) continue;
    copy ??= new DataView(bytes.slice().buffer);
    const units = isShort ? low * 10 ** shift : Infinity;
    if (units <= Number.MAX_SAFE_INTEGER) putSmallUnits(copy, at, top < 0 ? -units : units, scale);
    else putUnits(copy, at, unitsOf(decimalAt(view, at)!, scale)!, scale);
  }
  return new DecimalVector(slots, copy ? new Uint8Array(copy.buffer) : bytes);
}

/** Stores a safe integer times 10^-scale as BSON's decimal. */
export function putSmallUnits(view: DataView, at: number, units: number, scale: number): void {
  const size = Math.abs(units);
  view.setInt32(at, size | 0, true);
  view.setInt32(at + 4, size / 2 ** 32, true);
  view.setInt32(at + 8, 0, true);
  view.setInt32(at + 12, (units < 0 ? 1 << 31 : 0) | ((EXPONENT_BIAS - scale) << 17), true);
}

/** The same for any number of at most 34 digits, not counting zeros at its end. */
export function putUnits(view: DataView, at: number, units: bigint, scale: number): void {
  let size = units < 0n ? -units : units;
  for (; size >= COEFFICIENT_LIMIT; size /= 10n, scale--)
    if (size % 10n !== 0n) throw new RangeError('a decimal has more than 34 digits');
  view.setBigUint64(at, size, true);
  view.setBigUint64(
    at + 8,
    (units < 0n ? 1n << 63n : 0n) | (BigInt(EXPONENT_BIAS - scale) << 49n) | (size >> 64n),
    true,
  );
}

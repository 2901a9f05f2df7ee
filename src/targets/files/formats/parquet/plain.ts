import { decimalAt, EXPONENT_BIAS, unitsOf } from '../../../../bson/decimal.js';
import { SHORT_COPY, type BsonOutput } from '../../../../bson/output.js';
import { toReversibleJson } from '../../../../bson/to-json.js';
import type { AnyVector } from '../../../../codec/types/any.js';
import type { VarBytesVector } from '../../../../codec/var-bytes.js';
import type { Vector } from '../../../../codec/vector.js';
import { writeDecimal } from '../../../../json/numbers.js';
import type { TextOutput } from '../../../../json/output.js';
import type { Leaf } from './layout.js';

/** Two hex digits for each byte, as a little-endian number. */
export const HEX: Uint16Array = Uint16Array.from({ length: 256 }, (_, byte) =>
  Buffer.from(byte.toString(16).padStart(2, '0')).readUInt16LE(),
);
const POWERS_OF_TEN = Array.from({ length: 16 }, (_, power) => Number(`1e${power}`));

const viewOf = ({ buffer, byteOffset, byteLength }: ArrayBufferView): DataView =>
  new DataView(buffer, byteOffset, byteLength);

/** Appends the values of `slots`, which ascend, in Parquet's PLAIN encoding. */
export function writePlain(
  { type, width, element }: Leaf,
  vector: Vector,
  slots: Int32Array,
  output: TextOutput,
): void {
  const { shape } = type;
  if (element.converted_type === 'TIMESTAMP_MICROS') return writeMicros(viewOf(vector.values!), slots, output);
  switch (shape.kind) {
    case 'string':
    case 'binary':
      return writeBytes(vector as VarBytesVector<unknown>, slots, output);
    case 'objectId':
      return writeHex(vector.values as Uint8Array, slots, output);
    case 'boolean':
      return writeFlags(vector.values as Uint8Array, slots, output);
    case 'byte':
    case 'short':
      for (const slot of slots) output.int32((vector.values as Int8Array | Int16Array)[slot]);
      return;
    case 'any': {
      const { input, tags, offsets } = vector as AnyVector;
      for (const slot of slots)
        writeText(toReversibleJson(input, { tag: tags[slot], at: offsets[slot], end: offsets[slot + 1] }), output);
      return;
    }
    case 'decimal':
      if (width > 0) return writeUnits(viewOf(vector.values!), shape.scale!, width, slots, output);
      return writeDigits(viewOf(vector.values!), slots, output);
    default:
      return writeFixed(viewOf(vector.values!), width, slots, output);
  }
}

function writeFixed(source: DataView, width: number, slots: Int32Array, output: BsonOutput): void {
  const size = slots.length * width;
  let at = output.claim(size);
  const { bytes, view } = output;
  if (slots[slots.length - 1] - slots[0] === slots.length - 1) {
    return bytes.set(new Uint8Array(source.buffer, source.byteOffset + slots[0] * width, size), at);
  }
  for (let i = 0; i < slots.length; i++) {
    for (let from = slots[i] * width, end = from + width; from < end; from += 4, at += 4)
      view.setInt32(at, source.getInt32(from, true), true);
  }
}

/** Multiplies by words, which is exact for every date and needs no BigInt. */
function writeMicros(source: DataView, slots: Int32Array, output: BsonOutput): void {
  let at = output.claim(8 * slots.length);
  const { view } = output;
  for (let i = 0; i < slots.length; i++, at += 8) {
    const low = 1000 * source.getUint32(8 * slots[i], true);
    view.setInt32(at, low | 0, true);
    view.setInt32(at + 4, 1000 * source.getInt32(8 * slots[i] + 4, true) + Math.floor(low / 2 ** 32), true);
  }
}

function writeBytes({ offsets, data }: VarBytesVector<unknown>, slots: Int32Array, output: BsonOutput): void {
  // Room for the slots between these too, and for copying whole words.
  let at = output.claim(offsets[slots[slots.length - 1] + 1] - offsets[slots[0]] + 4 * slots.length + 4);
  const { bytes, view } = output;
  const source = viewOf(data);
  const lastWord = data.length - 4;
  for (let i = 0; i < slots.length; i++) {
    const start = offsets[slots[i]];
    const end = offsets[slots[i] + 1];
    const size = end - start;
    view.setInt32(at, size, true);
    at += 4;
    if (size > 2 * SHORT_COPY || end > lastWord)
      bytes.set(new Uint8Array(data.buffer, data.byteOffset + start, size), at);
    else for (let k = 0; k < size; k += 4) view.setInt32(at + k, source.getInt32(start + k, true), true);
    at += size;
  }
  output.length = at;
}

function writeHex(ids: Uint8Array, slots: Int32Array, output: BsonOutput): void {
  let at = output.claim(28 * slots.length);
  const { view } = output;
  for (let i = 0; i < slots.length; i++) {
    view.setInt32(at, 24, true);
    at += 4;
    for (let from = 12 * slots[i], end = from + 12; from < end; from += 2, at += 4)
      view.setInt32(at, HEX[ids[from]] | (HEX[ids[from + 1]] << 16), true);
  }
}

function writeFlags(bits: Uint8Array, slots: Int32Array, output: BsonOutput): void {
  const at = output.claim(slots.length);
  const { bytes } = output;
  for (let i = 0; i < slots.length; i++) bytes[at + i] = (bits[slots[i] >> 3] >> (slots[i] & 7)) & 1;
}

function writeText(text: string, output: BsonOutput): void {
  const size = Buffer.byteLength(text);
  const at = output.claim(4 + size);
  output.view.setInt32(at, size, true);
  output.bytes.write(text, at + 4);
}

function writeDigits(source: DataView, slots: Int32Array, output: TextOutput): void {
  for (let i = 0; i < slots.length; i++) {
    const at = output.claim(4);
    writeDecimal(output, source, 16 * slots[i]);
    output.view.setInt32(at, output.length - at - 4, true);
  }
}

/** Eight bytes are little-endian, and sixteen big-endian. The decoder has checked that each value fits the scale. */
function writeUnits(source: DataView, scale: number, width: number, slots: Int32Array, output: BsonOutput): void {
  let at = output.claim(width * slots.length);
  const { view } = output;
  const isNarrow = width === 8;
  for (let i = 0; i < slots.length; i++, at += width) {
    const units = smallUnits(source, 16 * slots[i], scale);
    if (Number.isNaN(units)) {
      const large = unitsOf(decimalAt(source, 16 * slots[i])!, scale)!;
      if (!isNarrow) view.setBigInt64(at, large >> 64n);
      view.setBigInt64(at + width - 8, large, isNarrow);
      continue;
    }
    const high = Math.floor(units / 2 ** 32);
    view.setInt32(at + (isNarrow ? 0 : 12), units | 0, isNarrow);
    view.setInt32(at + (isNarrow ? 4 : 8), high, isNarrow);
    if (isNarrow) continue;
    view.setInt32(at, high >> 31);
    view.setInt32(at + 4, high >> 31);
  }
}

/** A decimal in units of its scale where a double holds that exactly, as it does for money. Otherwise NaN. */
function smallUnits(source: DataView, at: number, scale: number): number {
  const top = source.getInt32(at + 12, true);
  const shift = ((top >>> 17) & 0x3fff) - EXPONENT_BIAS + scale;
  if ((top & 0x1ffff) !== 0 || source.getInt32(at + 8, true) !== 0) return NaN;
  if (shift < 0 || shift >= POWERS_OF_TEN.length) return NaN;
  const size = (source.getUint32(at + 4, true) * 2 ** 32 + source.getUint32(at, true)) * POWERS_OF_TEN[shift];
  if (size > Number.MAX_SAFE_INTEGER) return NaN;
  return top < 0 ? -size : size;
}

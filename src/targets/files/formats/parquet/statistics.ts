import type { BsonOutput } from '../../../../bson/output.js';
import type { Leaf } from './layout.js';

/** Longer values are cut, so that the footer stays small. */
const MAX_BOUND_BYTES = 64;
/** One byte more shows that a value is cut, and whether inside a character. */
const KEPT_BYTES = MAX_BOUND_BYTES + 1;

export interface Bounds {
  readonly min: Uint8Array;
  readonly max: Uint8Array;
  readonly isMinExact: boolean;
  readonly isMaxExact: boolean;
}

/** Compares the PLAIN values at two places. */
type Order = (view: DataView, one: number, other: number) => number;

const ORDERS: Record<string, Order> = {
  BOOLEAN: (view, one, other) => view.getUint8(one) - view.getUint8(other),
  INT32: (view, one, other) => view.getInt32(one, true) - view.getInt32(other, true),
  INT64: (view, one, other) =>
    view.getInt32(one + 4, true) - view.getInt32(other + 4, true) ||
    view.getUint32(one, true) - view.getUint32(other, true),
  BYTE_ARRAY(view, one, other) {
    const size = view.getInt32(one, true);
    const otherSize = view.getInt32(other, true);
    return compareBytes(view, one + 4, other + 4, Math.min(size, otherSize, KEPT_BYTES)) || size - otherSize;
  },
  FIXED_LEN_BYTE_ARRAY: (view, one, other) => compareBytes(view, one, other, 16),
};
const WIDE_DECIMALS: Order = (view, one, other) =>
  view.getInt8(one) - view.getInt8(other) || compareBytes(view, one, other, 16);

function compareBytes(view: DataView, one: number, other: number, size: number): number {
  let k = 0;
  while (k + 4 <= size && view.getInt32(one + k, true) === view.getInt32(other + k, true)) k += 4;
  for (; k < size; k++) {
    const difference = view.getUint8(one + k) - view.getUint8(other + k);
    if (difference !== 0) return difference;
  }
  return 0;
}

/** The least and the greatest value of a column in one row group. */
export interface Range {
  /** Takes in some PLAIN values. */
  add(values: BsonOutput): void;
  bounds(): Bounds | undefined;
}

export function rangeFor(leaf: Leaf): Range {
  const { type } = leaf.element;
  return type === 'FLOAT' || type === 'DOUBLE' ? new FloatRange(leaf.width) : new OrderedRange(leaf);
}

class FloatRange implements Range {
  private min = Infinity;
  private max = -Infinity;

  constructor(private readonly width: number) {}

  add({ view, length }: BsonOutput): void {
    const { width } = this;
    for (let at = 0; at < length; at += width) {
      const value = width === 4 ? view.getFloat32(at, true) : view.getFloat64(at, true);
      this.min = Math.min(this.min, value);
      this.max = Math.max(this.max, value);
    }
  }

  bounds(): Bounds | undefined {
    const { min, max } = this;
    // A NaN leaves no bounds. DuckDB and Spark hold it greater than any number, and would skip its row.
    if (!(min <= max)) return undefined;
    const bytesOf = (value: number): Uint8Array =>
      new Uint8Array((this.width === 4 ? Float32Array : Float64Array).of(value).buffer);
    // The format asks for -0 as a minimum and +0 as a maximum.
    return { min: bytesOf(min || -0), max: bytesOf(max || 0), isMinExact: min !== 0, isMaxExact: max !== 0 };
  }
}

class OrderedRange implements Range {
  /** The least and the greatest so far, PLAIN and cut to `KEPT_BYTES`. */
  private ends: Buffer[] = [];

  constructor(private readonly leaf: Leaf) {}

  add({ bytes, length }: BsonOutput): void {
    if (length > 0) this.ends = this.endsOf(Buffer.concat([...this.ends, ...this.endsOf(bytes.subarray(0, length))]));
  }

  private endsOf(values: Buffer): Buffer[] {
    const { width, element } = this.leaf;
    const order = width === 16 && element.converted_type === 'DECIMAL' ? WIDE_DECIMALS : ORDERS[element.type!];
    const view = new DataView(values.buffer, values.byteOffset, values.length);
    let least = 0;
    let greatest = 0;
    for (let at = 0; at < values.length; at += width || 4 + view.getInt32(at, true)) {
      if (order(view, at, greatest) > 0) greatest = at;
      else if (order(view, at, least) < 0) least = at;
    }
    return [least, greatest].map((at) => {
      const end = Buffer.alloc(width || 4 + Math.min(view.getInt32(at, true), KEPT_BYTES));
      values.copy(end, 0, at);
      if (width === 0) end.writeInt32LE(end.length - 4);
      return end;
    });
  }

  bounds(): Bounds | undefined {
    const { width, element } = this.leaf;
    if (this.ends.length === 0) return undefined;
    const [least, greatest] = this.ends.map((end) => end.subarray(width === 0 ? 4 : 0));
    const isText = element.converted_type === 'UTF8';
    const [isMinExact, isMaxExact] = [least.length < KEPT_BYTES, greatest.length < KEPT_BYTES];
    const min = isMinExact ? least : startOf(least, isText);
    const max = isMaxExact ? greatest : (isText ? textAbove : bytesAbove)(startOf(greatest, isText));
    return max && { min, max, isMinExact, isMaxExact };
  }
}

function startOf(value: Buffer, isText: boolean): Buffer {
  let end = MAX_BOUND_BYTES;
  while (isText && end > 0 && (value[end] & 0xc0) === 0x80) end--;
  return value.subarray(0, end);
}

/** Bytes that are greater than all that begin with `start`, if there are any. */
function bytesAbove(start: Buffer): Uint8Array | undefined {
  const last = start.findLastIndex((byte) => byte < 0xff);
  return last < 0 ? undefined : Uint8Array.of(...start.subarray(0, last), start[last] + 1);
}

/** The same in valid UTF-8, whose bytes sort as its code points do. */
function textAbove(start: Buffer): Uint8Array | undefined {
  const points = Array.from(start.toString(), (character) => character.codePointAt(0)!);
  const last = points.findLastIndex((point) => point < 0x10ffff);
  if (last < 0) return undefined;
  const afterSurrogates = 0xe000;
  const next = points[last] === 0xd7ff ? afterSurrogates : points[last] + 1;
  return Buffer.from(String.fromCodePoint(...points.slice(0, last), next));
}

import type { BsonOutput } from '../bson/output.js';
import { Tag } from '../bson/tags.js';

/** Why a slot holds no value. Zero means that it holds one. */
export const NULL = 1;
export const ABSENT = 2;

export type FixedWidthValues =
  Int8Array | Int16Array | Int32Array | BigInt64Array | Float32Array | Float64Array | Uint8Array;

/** What every vector has: its length, and a byte per slot if any slot is without a value. */
export interface Slots {
  readonly length: number;
  readonly gaps: Uint8Array | undefined;
}

/** A finished column. Each type's file says how its buffers become row values and BSON. */
export abstract class Vector<Value = unknown> {
  readonly length: number;
  readonly gaps: Uint8Array | undefined;
  readonly values: FixedWidthValues | undefined = undefined;
  /** Set where a model's transform has made a value of another type. The column then holds the stored one, unfit for output. */
  unfit: Error | undefined = undefined;
  #validity: Uint8Array | undefined;

  constructor({ length, gaps }: Slots) {
    this.length = length;
    this.gaps = gaps;
  }

  /** The row value of a slot that holds one. */
  protected abstract valueAt(index: number): Value;

  /** Writes the value of a slot that holds one, and gives its BSON tag. */
  protected abstract encodeValue(index: number, output: BsonOutput): number;

  get nullCount(): number {
    return this.gaps?.reduce((count, gap) => (gap ? count + 1 : count), 0) ?? 0;
  }

  get validity(): Uint8Array | undefined {
    return this.gaps && (this.#validity ??= packBits(this.gaps, this.length, 0));
  }

  isAbsent(index: number): boolean {
    return this.gaps !== undefined && this.gaps[index] === ABSENT;
  }

  isGap(index: number): boolean {
    return this.gaps !== undefined && this.gaps[index] !== 0;
  }

  get(index: number): Value | null | undefined {
    if (!Number.isInteger(index) || index < 0 || index >= this.length || this.isAbsent(index)) return undefined;
    return this.isGap(index) ? null : this.valueAt(index);
  }

  toArray(): (Value | null | undefined)[] {
    const array: (Value | null | undefined)[] = this.allValues();
    const { gaps } = this;
    if (gaps) for (let i = 0; i < array.length; i++) if (gaps[i]) array[i] = gaps[i] === NULL ? null : undefined;
    return array;
  }

  /** A row value for each slot, and anything for the gaps. Types override it where one pass beats a call per value. */
  protected allValues(): Value[] {
    const array = new Array<Value>(this.length);
    for (let i = 0; i < array.length; i++) if (!this.isGap(i)) array[i] = this.valueAt(i);
    return array;
  }

  /** Writes a slot as a field of a document, unless it is missing. */
  encodeField(index: number, output: BsonOutput, name: Uint8Array): void {
    const gap = this.gaps === undefined ? 0 : this.gaps[index];
    if (gap === ABSENT) return;
    const tagAt = output.element(Tag.Null, name);
    if (gap === NULL) return;
    const tag = this.encodeValue(index, output);
    output.bytes[tagAt] = tag;
  }

  /** Writes the value of the element whose tag lies at `tagAt`, and fills in that tag. */
  encode(index: number, output: BsonOutput, tagAt: number): void {
    const tag = this.isGap(index) ? Tag.Null : this.encodeValue(index, output);
    output.bytes[tagAt] = tag;
  }
}

/** An Arrow bitmap with a one for each byte that equals `set`. */
export function packBits(bytes: Uint8Array, length: number, set: number): Uint8Array {
  const bits = new Uint8Array(Math.ceil(length / 8));
  for (let i = 0; i < length; i++) if (bytes[i] === set) bits[i >> 3] |= 1 << (i & 7);
  return bits;
}

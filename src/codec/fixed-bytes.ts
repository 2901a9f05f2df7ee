import type { BsonOutput } from '../bson/output.js';
import type { DataType } from '../schema/data-type.js';
import { Builder } from './builder.js';
import { resized } from './resized.js';
import { fixedShortcut, type Shortcut } from './shortcut.js';
import { Vector, type Slots } from './vector.js';

/** A column whose slots are `width` bytes each, in BSON's own byte order. */
export abstract class FixedBytesVector<Value> extends Vector<Value> {
  override readonly values: Uint8Array | BigInt64Array;
  readonly view: DataView;

  constructor(
    slots: Slots,
    readonly bytes: Uint8Array,
  ) {
    super(slots);
    this.values = bytes;
    this.view = new DataView(bytes.buffer, 0, bytes.length);
  }

  protected copySlot(index: number, width: number, output: BsonOutput): void {
    const at = output.claim(width);
    for (let i = 0; i < width; i += 4) output.view.setInt32(at + i, this.view.getInt32(index * width + i, true), true);
  }
}

/** Slots of one Int64 each. */
export abstract class Int64Vector<Value> extends FixedBytesVector<Value> {
  override readonly values: BigInt64Array = new BigInt64Array(this.bytes.buffer, 0, this.length);
}

export abstract class FixedBytesBuilder extends Builder {
  protected bytes = new Uint8Array(0);
  protected view = new DataView(this.bytes.buffer);

  constructor(
    type: DataType,
    private readonly width: number,
    private readonly Finished: new (slots: Slots, bytes: Uint8Array) => Vector,
  ) {
    super(type);
  }

  /** Copies by words, which needs no BigInt for an Int64 and no call into native code. */
  protected copySlot(source: DataView, at: number, index: number): void {
    const { width, view } = this;
    for (let i = 0; i < width; i += 4) view.setInt32(index * width + i, source.getInt32(at + i, true), true);
  }

  /** As `copySlot`, for the values with `tag` that meet a condition. */
  protected copyShortcut(tag: number, condition?: string): Shortcut {
    const { width } = this;
    const words = Array.from(
      { length: width / 4 },
      (_, word) => `slots.setInt32(index * ${width} + ${4 * word}, view.getInt32(at + ${4 * word}, true), true)`,
    );
    return fixedShortcut(tag, width, `const slots = column.view; ${words.join(';')}`, condition);
  }

  /** Stores a whole number up to 2^53 in a slot of 8 bytes. */
  protected putInt64(value: number, index: number): void {
    this.view.setInt32(index * 8, value | 0, true);
    this.view.setInt32(index * 8 + 4, Math.floor(value / 2 ** 32), true);
  }

  protected resize(capacity: number): void {
    this.bytes = resized(this.bytes, capacity * this.width);
    this.view = new DataView(this.bytes.buffer);
  }

  protected build(slots: Slots): Vector {
    const vector = new this.Finished(slots, this.bytes.subarray(0, slots.length * this.width));
    this.resize(0);
    return vector;
  }
}

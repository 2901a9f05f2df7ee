import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { Builder } from '../builder.js';
import { resized } from '../resized.js';
import { unwrapNumber, wholeNumberAt } from '../exact-numbers.js';
import { fixedShortcut, type Shortcut } from '../shortcut.js';
import { Vector, type Slots } from '../vector.js';

type Integers = Int8Array | Int16Array | Int32Array;

export class IntegerVector extends Vector<number> {
  constructor(
    slots: Slots,
    override readonly values: Integers,
  ) {
    super(slots);
  }

  protected valueAt(index: number): number {
    return this.values[index];
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    output.int32(this.values[index]);
    return Tag.Int32;
  }
}

/** `byte`, `short` and `integer`. */
export class IntegerBuilder extends Builder {
  constructor(
    type: DataType,
    private values: Integers,
  ) {
    super(type);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    const value =
      tag === Tag.Int32 ? input.view.getInt32(at, true) : Number(wholeNumberAt(input, tag, at, this.type.isExact));
    if (!this.put(value, index)) this.unfit(input, tag, at, end, index);
  }

  /** Narrower types need the range check of `decode`. */
  override shortcut(): Shortcut {
    return this.values instanceof Int32Array
      ? fixedShortcut(Tag.Int32, 4, 'column.values[index] = view.getInt32(at, true)')
      : '';
  }

  protected store(value: unknown, index: number): boolean {
    return this.put(Number(unwrapNumber(value)), index);
  }

  /** The array wraps what it cannot hold, so reading the value back is the range check. */
  private put(value: number, index: number): boolean {
    this.values[index] = value;
    return this.values[index] === value;
  }

  protected resize(capacity: number): void {
    this.values = resized(this.values, capacity);
  }

  protected build(slots: Slots): Vector {
    const vector = new IntegerVector(slots, this.values.subarray(0, slots.length));
    this.resize(0);
    return vector;
  }
}

import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { Builder } from '../builder.js';
import { resized } from '../resized.js';
import { exactDouble, unwrapNumber } from '../exact-numbers.js';
import { fixedShortcut, type Shortcut } from '../shortcut.js';
import { Vector, type Slots } from '../vector.js';

type Floats = Float32Array | Float64Array;

export class DoubleVector extends Vector<number> {
  constructor(
    slots: Slots,
    override readonly values: Floats,
  ) {
    super(slots);
  }

  protected valueAt(index: number): number {
    return this.values[index];
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    output.double(this.values[index]);
    return Tag.Double;
  }
}

/** `double` and `float`. */
export class DoubleBuilder extends Builder {
  constructor(
    type: DataType,
    private values: Floats,
    private readonly rounds: boolean = true,
  ) {
    super(type);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    let stored: boolean;
    if (tag === Tag.Double) stored = this.put(input.view.getFloat64(at, true), index);
    else if (tag === Tag.Int32) stored = this.put(input.view.getInt32(at, true), index);
    else stored = tag === Tag.Int64 && this.store(input.view.getBigInt64(at, true), index);
    if (!stored) this.unfit(input, tag, at, end, index);
  }

  /** A float needs the overflow check of `decode`. */
  override shortcut(): Shortcut {
    if (this.values instanceof Float32Array) return '';
    return (
      fixedShortcut(Tag.Double, 8, 'column.values[index] = view.getFloat64(at, true)') +
      fixedShortcut(Tag.Int32, 4, 'column.values[index] = view.getInt32(at, true)')
    );
  }

  protected store(value: unknown, index: number): boolean {
    const number = unwrapNumber(value);
    const double = typeof number === 'bigint' ? exactDouble(number) : number;
    return double !== undefined && this.put(double, index);
  }

  /** A float asks for rounding, but not for a finite value to become infinite. */
  private put(value: number, index: number): boolean {
    this.values[index] = value;
    if (!this.rounds) return Object.is(this.values[index], value);
    return Number.isFinite(this.values[index]) || !Number.isFinite(value);
  }

  protected resize(capacity: number): void {
    this.values = resized(this.values, capacity);
  }

  protected build(slots: Slots): Vector {
    const vector = new DoubleVector(slots, this.values.subarray(0, slots.length));
    this.resize(0);
    return vector;
  }
}

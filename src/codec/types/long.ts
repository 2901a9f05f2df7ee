import { fitsInt64 } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { wholeNumberAt, wholeNumberOf } from '../exact-numbers.js';
import { FixedBytesBuilder, Int64Vector } from '../fixed-bytes.js';
import type { Shortcut } from '../shortcut.js';

export class LongVector extends Int64Vector<bigint> {
  protected valueAt(index: number): bigint {
    return this.values[index];
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    this.copySlot(index, 8, output);
    return Tag.Int64;
  }
}

export class LongBuilder extends FixedBytesBuilder {
  constructor(type: DataType) {
    super(type, 8, LongVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Int64) this.copySlot(input.view, at, index);
    else if (tag === Tag.Int32) this.putInt64(input.view.getInt32(at, true), index);
    else if (!this.store(wholeNumberAt(input, tag, at, this.type.isExact), index))
      this.unfit(input, tag, at, end, index);
  }

  override shortcut(): Shortcut {
    return this.copyShortcut(Tag.Int64);
  }

  protected store(value: unknown, index: number): boolean {
    const whole = wholeNumberOf(value);
    if (whole === undefined || !fitsInt64(whole)) return false;
    this.view.setBigInt64(index * 8, whole, true);
    return true;
  }
}

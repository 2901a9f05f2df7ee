import { millisecondsOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { DAY_MS, MAX_DATE_MS, Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { FixedBytesBuilder } from '../fixed-bytes.js';
import { Vector, type Slots } from '../vector.js';

/** Days since 1970. */
export class DayVector extends Vector<Date> {
  override readonly values: Int32Array;

  constructor(slots: Slots, bytes: Uint8Array) {
    super(slots);
    this.values = new Int32Array(bytes.buffer, 0, slots.length);
  }

  protected valueAt(index: number): Date {
    return new Date(this.values[index] * DAY_MS);
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    const at = output.claim(8);
    output.view.setBigInt64(at, BigInt(this.values[index] * DAY_MS), true);
    return Tag.Date;
  }
}

export class DayBuilder extends FixedBytesBuilder {
  constructor(type: DataType) {
    super(type, 4, DayVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag !== Tag.Date || !this.put(input.int64AsNumber(at), index)) this.unfit(input, tag, at, end, index);
  }

  protected store(value: unknown, index: number): boolean {
    return this.put(millisecondsOf(value), index);
  }

  private put(time: number, index: number): boolean {
    this.view.setInt32(index * 4, time / DAY_MS, true);
    return time % DAY_MS === 0 && Math.abs(time) <= MAX_DATE_MS;
  }
}

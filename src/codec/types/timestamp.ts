import { millisecondsOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { MAX_DATE_MS, Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { FixedBytesBuilder, Int64Vector } from '../fixed-bytes.js';
import type { Shortcut } from '../shortcut.js';

/** Milliseconds since 1970. */
export class TimestampVector extends Int64Vector<Date> {
  protected valueAt(index: number): Date {
    return new Date(this.view.getInt32(index * 8 + 4, true) * 2 ** 32 + this.view.getUint32(index * 8, true));
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    this.copySlot(index, 8, output);
    return Tag.Date;
  }
}

export class TimestampBuilder extends FixedBytesBuilder {
  constructor(type: DataType) {
    super(type, 8, TimestampVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Date && Math.abs(input.int64AsNumber(at)) <= MAX_DATE_MS) this.copySlot(input.view, at, index);
    else if (tag === Tag.Timestamp && !this.type.isExact)
      this.putInt64(input.view.getUint32(at + 4, true) * 1000, index);
    else this.unfit(input, tag, at, end, index);
  }

  override shortcut(): Shortcut {
    // The high word alone tells, for all but the last 50 days of the range.
    return this.copyShortcut(Tag.Date, `Math.abs(view.getInt32(at + 4, true)) < ${Math.floor(MAX_DATE_MS / 2 ** 32)}`);
  }

  protected store(value: unknown, index: number): boolean {
    const time = millisecondsOf(value);
    this.putInt64(time, index);
    return !Number.isNaN(time);
  }
}

import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { booleanAt } from '../../bson/values.js';
import { Builder } from '../builder.js';
import { resized } from '../resized.js';
import { fixedShortcut, type Shortcut } from '../shortcut.js';
import { packBits, Vector, type Slots } from '../vector.js';

/** One bit per slot, lowest bit first. */
export class BooleanVector extends Vector<boolean> {
  constructor(
    slots: Slots,
    override readonly values: Uint8Array,
  ) {
    super(slots);
  }

  protected valueAt(index: number): boolean {
    return (this.values[index >> 3] & (1 << (index & 7))) !== 0;
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    output.byte(this.valueAt(index) ? 1 : 0);
    return Tag.Boolean;
  }
}

export class BooleanBuilder extends Builder {
  private flags = new Uint8Array(0);

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Boolean) this.store(booleanAt(input, at), index);
    else this.unfit(input, tag, at, end, index);
  }

  override shortcut(): Shortcut {
    return fixedShortcut(Tag.Boolean, 1, 'column.flags[index] = bytes[at]', 'bytes[at] <= 1');
  }

  protected store(value: unknown, index: number): boolean {
    this.flags[index] = value === true ? 1 : 0;
    return typeof value === 'boolean';
  }

  protected resize(capacity: number): void {
    if (capacity > this.flags.length) this.flags = resized(this.flags, capacity);
  }

  protected build(slots: Slots): Vector {
    return new BooleanVector(slots, packBits(this.flags, slots.length, 1));
  }
}

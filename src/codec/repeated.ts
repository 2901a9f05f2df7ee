import type { DataType } from '../schema/data-type.js';
import { Builder, resized } from './builder.js';
import type { Slots } from './vector.js';

/** Arrow's layout for lists: slot i holds the children's slots from `offsets[i]` to `offsets[i + 1]`. */
export abstract class RepeatedBuilder extends Builder {
  protected offsets = new Int32Array(1);
  /** How many items the last batch had, so that the next one rarely has to grow. */
  private expectedItems = 0;

  constructor(
    type: DataType,
    private readonly children: readonly Builder[],
  ) {
    super(type);
  }

  protected makeRoom(item: number): void {
    for (const child of this.children) child.reserve(Math.max(item + 1, this.expectedItems, 16));
  }

  protected override skip(index: number): void {
    this.offsets[index + 1] = this.offsets[index];
  }

  protected override rewindChildren(index: number): void {
    // With no room for this slot, nothing of it was written.
    if (index < this.offsets.length) for (const child of this.children) child.rewind(this.offsets[index]);
  }

  protected resize(capacity: number): void {
    this.offsets = resized(this.offsets, capacity + 1);
  }

  protected takeOffsets(slots: Slots): Int32Array {
    const offsets = this.offsets.subarray(0, slots.length + 1);
    this.expectedItems = Math.ceil(1.1 * offsets[slots.length]);
    this.offsets = new Int32Array(1);
    return offsets;
  }
}

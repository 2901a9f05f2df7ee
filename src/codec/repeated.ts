import type { DataType } from '../schema/data-type.js';
import { Builder } from './builder.js';
import { Offsets } from './offsets.js';
import type { Slots } from './vector.js';

/** Arrow's layout for lists: slot i holds the children's slots from `offsets[i]` to `offsets[i + 1]`. */
export abstract class RepeatedBuilder extends Builder {
  protected readonly offsets = new Offsets();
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

  protected override forget(index: number): void {
    const item = this.offsets.rewind(index);
    for (const child of this.children) child.rewind(item);
  }

  protected resize(capacity: number): void {
    this.offsets.resize(capacity);
  }

  protected takeOffsets(slots: Slots): Int32Array {
    const offsets = this.offsets.take(slots.length);
    this.expectedItems = Math.ceil(1.1 * offsets[slots.length]);
    return offsets;
  }
}

import type { BsonInput } from '../../bson/input.js';
import { Tag } from '../../bson/tags.js';
import { Builder } from '../builder.js';
import { Vector, type Slots } from '../vector.js';

/** Every slot is a gap, so there is no buffer. */
export class NullVector extends Vector<null> {
  protected valueAt(): null {
    return null;
  }

  protected encodeValue(): number {
    return Tag.Null;
  }
}

export class NullBuilder extends Builder {
  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    this.unfit(input, tag, at, end, index);
  }

  protected store(): boolean {
    return false;
  }

  protected resize(): void {}

  protected build(slots: Slots): Vector {
    return new NullVector(slots);
  }
}

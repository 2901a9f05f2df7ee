import { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { serializeValue } from '../../bson/serialize.js';
import { Tag } from '../../bson/tags.js';
import { checkValue } from '../../bson/validate.js';
import { readValue } from '../../bson/values.js';
import type { DataType } from '../../schema/data-type.js';
import { TaggedBytesBuilder, VarBytesVector, type VarBytes } from '../var-bytes.js';
import type { Slots, Vector } from '../vector.js';

/** Each value's own BSON bytes, so that a copy is the very same value. */
export class AnyVector extends VarBytesVector<unknown> {
  readonly input: BsonInput = new BsonInput(this.data);

  constructor(
    parts: VarBytes,
    readonly tags: Uint8Array,
  ) {
    super(parts);
  }

  protected valueAt(index: number): unknown {
    return readValue(this.input, { tag: this.tags[index], at: this.offsets[index], end: this.offsets[index + 1] });
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    output.copy(this.data, this.offsets[index], this.offsets[index + 1]);
    return this.tags[index];
  }
}

export class AnyBuilder extends TaggedBytesBuilder {
  /** Without `checks` any bytes are kept, as a rescued document needs when it is its text that does not fit. */
  constructor(
    type: DataType,
    private readonly checks: boolean,
    private readonly takesOnlyNull: boolean = false,
  ) {
    super(type);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Null || this.takesOnlyNull) return this.unfit(input, tag, at, end, index);
    if (this.checks) checkValue(input, tag, at, end);
    this.putBytes(input.bytes, at, end, index);
    this.tags[index] = tag;
  }

  protected store(value: unknown, index: number): boolean {
    const { input, tag, at, end } = serializeValue(value);
    if (this.type.isRescued && tag !== Tag.Document) return false;
    this.putBytes(input.bytes, at, end, index);
    this.tags[index] = tag;
    return true;
  }

  protected build(slots: Slots): Vector {
    return new AnyVector(this.takeParts(slots), this.takeTags(slots));
  }
}

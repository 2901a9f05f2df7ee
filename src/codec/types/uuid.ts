import { UUID, type Binary } from 'mongodb';
import { bsonClassOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag, UUID_SUBTYPE } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { FixedBytesBuilder, FixedBytesVector } from '../fixed-bytes.js';

export class UuidVector extends FixedBytesVector<UUID> {
  protected valueAt(index: number): UUID {
    return new UUID(Buffer.from(this.bytes.subarray(index * 16, index * 16 + 16)));
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    output.int32(16);
    output.byte(UUID_SUBTYPE);
    this.copySlot(index, 16, output);
    return Tag.Binary;
  }
}

export class UuidBuilder extends FixedBytesBuilder {
  constructor(type: DataType) {
    super(type, 16, UuidVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.Binary && end - at === 21 && input.bytes[at + 4] === UUID_SUBTYPE)
      this.copySlot(input.view, at + 5, index);
    else this.unfit(input, tag, at, end, index);
  }

  protected store(value: unknown, index: number): boolean {
    const binary = value as Binary;
    if (bsonClassOf(value) !== 'Binary' || binary.sub_type !== UUID_SUBTYPE || binary.position !== 16) return false;
    this.bytes.set(binary.buffer.subarray(0, 16), index * 16);
    return true;
  }
}

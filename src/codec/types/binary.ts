import { types } from 'node:util';
import type { Binary } from 'mongodb';
import { bsonClassOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { OLD_BINARY_SUBTYPE, Tag } from '../../bson/tags.js';
import { binaryStart, makeBinary } from '../../bson/values.js';
import { TaggedBytesBuilder, VarBytesVector, type VarBytes } from '../var-bytes.js';
import type { Slots, Vector } from '../vector.js';

export class BinaryVector extends VarBytesVector<Binary> {
  constructor(
    parts: VarBytes,
    readonly subtypes: Uint8Array,
  ) {
    super(parts);
  }

  protected valueAt(index: number): Binary {
    return makeBinary(this.data.subarray(this.offsets[index], this.offsets[index + 1]), this.subtypes[index]);
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    const [start, end] = [this.offsets[index], this.offsets[index + 1]];
    const isOld = this.subtypes[index] === OLD_BINARY_SUBTYPE;
    output.int32(end - start + (isOld ? 4 : 0));
    output.byte(this.subtypes[index]);
    if (isOld) output.int32(end - start);
    output.copy(this.data, start, end);
    return Tag.Binary;
  }
}

export class BinaryBuilder extends TaggedBytesBuilder {
  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag !== Tag.Binary) return this.unfit(input, tag, at, end, index);
    this.putBytes(input.bytes, binaryStart(input, at, end), end, index);
    this.tags[index] = input.bytes[at + 4];
  }

  protected store(value: unknown, index: number): boolean {
    if (types.isUint8Array(value)) {
      this.putBytes(value, 0, value.length, index);
      this.tags[index] = 0;
      return true;
    }
    if (bsonClassOf(value) !== 'Binary') return false;
    const { buffer, position, sub_type } = value as Binary;
    this.putBytes(buffer, 0, position, index);
    this.tags[index] = sub_type;
    return true;
  }

  protected build(slots: Slots): Vector {
    return new BinaryVector(this.takeParts(slots), this.takeTags(slots));
  }
}

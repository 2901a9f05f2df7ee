import { ObjectId } from 'mongodb';
import { bsonClassOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType } from '../../schema/data-type.js';
import { FixedBytesBuilder, FixedBytesVector } from '../fixed-bytes.js';
import type { Shortcut } from '../shortcut.js';

type AtOffset = new (bytes: Uint8Array, offset: number) => ObjectId;

/** The constructor that `bson` uses for its own decoding needs no array per id. It is not public, so it is tried first. */
function readsAtOffset(): boolean {
  const bytes = Uint8Array.from({ length: 13 }, (_, i) => i);
  try {
    return new (ObjectId as unknown as AtOffset)(bytes, 1).toHexString() === '0102030405060708090a0b0c';
  } catch {
    return false;
  }
}

const objectIdAt: (bytes: Uint8Array, at: number) => ObjectId = readsAtOffset()
  ? (bytes, at) => new (ObjectId as unknown as AtOffset)(bytes, at)
  : (bytes, at) => new ObjectId(bytes.slice(at, at + 12));

export class ObjectIdVector extends FixedBytesVector<ObjectId> {
  protected valueAt(index: number): ObjectId {
    return objectIdAt(this.bytes, index * 12);
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    this.copySlot(index, 12, output);
    return Tag.ObjectId;
  }
}

export class ObjectIdBuilder extends FixedBytesBuilder {
  constructor(type: DataType) {
    super(type, 12, ObjectIdVector);
  }

  decode(input: BsonInput, tag: number, at: number, end: number, index: number): void {
    if (tag === Tag.ObjectId) this.copySlot(input.view, at, index);
    else this.unfit(input, tag, at, end, index);
  }

  override shortcut(): Shortcut {
    return this.copyShortcut(Tag.ObjectId);
  }

  protected store(value: unknown, index: number): boolean {
    if (bsonClassOf(value) !== 'ObjectId') return false;
    // `id` makes an array each time.
    const id = value as { serializeInto?(bytes: Uint8Array, at: number): number; id: Uint8Array };
    if (id.serializeInto) id.serializeInto(this.bytes, index * 12);
    else this.bytes.set(id.id, index * 12);
    return true;
  }
}

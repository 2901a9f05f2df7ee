import { entriesOf, isFieldName } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import { objectOf } from '../../bson/key-order.js';
import { Mismatch } from '../../bson/mismatch.js';
import type { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { DataType } from '../../schema/data-type.js';
import type { Fields } from '../../support/objects.js';
import type { Builder } from '../builder.js';
import { RepeatedBuilder } from '../repeated.js';
import { Vector, type Slots } from '../vector.js';
import { StringBuilder, type StringVector } from './string.js';

export class MapVector extends Vector<Fields> {
  constructor(
    slots: Slots,
    readonly offsets: Int32Array,
    readonly keys: StringVector,
    readonly items: Vector,
  ) {
    super(slots);
  }

  protected valueAt(index: number): Fields {
    const entries: [string, unknown][] = [];
    for (let item = this.offsets[index]; item < this.offsets[index + 1]; item++)
      entries.push([this.keys.get(item)!, this.items.get(item)]);
    return objectOf(entries);
  }

  protected encodeValue(index: number, output: BsonOutput): number {
    const { keys } = this;
    const start = output.beginDocument();
    for (let item = this.offsets[index]; item < this.offsets[index + 1]; item++) {
      const tagAt = output.claim(1);
      output.copy(keys.data, keys.offsets[item], keys.offsets[item + 1]);
      output.byte(0);
      this.items.encode(item, output, tagAt);
    }
    output.endDocument(start);
    return Tag.Document;
  }
}

export class MapBuilder extends RepeatedBuilder {
  private readonly keys: StringBuilder;

  constructor(
    type: DataType,
    private readonly items: Builder,
  ) {
    const keys = new StringBuilder(new DataType({ kind: 'string' }));
    super(type, [keys, items]);
    this.keys = keys;
  }

  decode(input: BsonInput, mapTag: number, start: number, end: number, index: number): void {
    if (mapTag !== Tag.Document) return this.unfit(input, mapTag, start, end, index);
    const limit = end - 1;
    let item = this.offsets.start(index);
    for (let position = start + 4; position < limit; item++) {
      const tag = input.bytes[position];
      const nameAt = position + 1;
      const at = input.nameEnd(nameAt, limit);
      position = input.valueEnd(tag, at, limit);
      if (item >= this.items.capacity) this.makeRoom(item);
      this.keys.putUtf8(input, nameAt, at - 1, item);
      try {
        this.items.decode(input, tag, at, position, item);
      } catch (error) {
        this.items.recover(error, input.bytes.toString('utf8', nameAt, at - 1), at, item);
      }
    }
    this.offsets.end(index, item);
  }

  protected store(value: unknown, index: number): boolean {
    const entries = entriesOf(value);
    if (!entries) return false;
    let item = this.offsets.start(index);
    for (const [key, entry] of entries) {
      if (entry === undefined) continue;
      if (!isFieldName(key)) throw Mismatch.notBson(key, 'a field name');
      if (item >= this.items.capacity) this.makeRoom(item);
      this.keys.accept(key, item);
      try {
        this.items.accept(entry, item++);
      } catch (error) {
        throw Mismatch.under(error, key);
      }
    }
    this.offsets.end(index, item);
    return true;
  }

  protected build(slots: Slots): Vector {
    const offsets = this.takeOffsets(slots);
    const count = offsets[slots.length];
    return new MapVector(slots, offsets, this.keys.finish(count) as StringVector, this.items.finish(count));
  }
}

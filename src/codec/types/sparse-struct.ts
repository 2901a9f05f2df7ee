import type { BsonInput } from '../../bson/input.js';
import { BsonOutput, encodeName } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { DataType, type Field } from '../../schema/data-type.js';
import { setField, type Fields } from '../../support/objects.js';
import { Builder } from '../builder.js';
import { NameTable } from '../name-table.js';
import { Offsets } from '../offsets.js';
import { resized } from '../resized.js';
import type { Slots, Vector } from '../vector.js';
import { StructVector } from './struct.js';

/** Up to here a column for each field costs little, and a struct gets a generated loop. */
const MAX_DENSE_FIELDS = 64;
/** Where more of the fields than this have values, columns are quicker. */
const MAX_SPARSE_SHARE = 1 / 8;

/** Whether a struct is wide, and may lack any of its fields, as one whose keys are data does. */
export function mayBeSparse(type: DataType, fields: readonly Field[]): boolean {
  return fields.length > MAX_DENSE_FIELDS && !type.models.exist && fields.every((field) => field.type.isOptional);
}

/** The values that are there. Slot i has the entries from `offsets[i]` to `offsets[i + 1]`, in the order of the schema. */
interface Entries {
  readonly offsets: Int32Array;
  /** Each entry's field, and the place of its value in that field's pool. */
  readonly fields: Int32Array;
  readonly places: Int32Array;
  /** For each field, the values of all fields of its type. */
  readonly pools: readonly Vector[];
}

/** A struct that holds only its values. Rows and BSON are made from those, and a column for each field on request. */
export class SparseStructVector extends StructVector {
  private spread: readonly Vector[] | undefined;

  constructor(
    slots: Slots,
    private readonly builder: SparseStructBuilder,
    readonly entries: Entries,
  ) {
    super(slots, builder.names, []);
  }

  override get children(): readonly Vector[] {
    return (this.spread ??= this.builder.columnsOf(this));
  }

  protected override valueAt(index: number): Fields {
    const { offsets, fields, places, pools } = this.entries;
    const row: Fields = {};
    for (let entry = offsets[index]; entry < offsets[index + 1]; entry++)
      setField(row, this.names[fields[entry]], pools[fields[entry]].get(places[entry]));
    return row;
  }

  protected override allValues(): Fields[] {
    return Array.from({ length: this.length }, (_, index) => this.valueAt(index));
  }

  override encodeValue(index: number, output: BsonOutput): number {
    const { offsets, fields, places, pools } = this.entries;
    const start = output.beginDocument();
    for (let entry = offsets[index]; entry < offsets[index + 1]; entry++)
      pools[fields[entry]].encodeField(places[entry], output, this.builder.encodedNames[fields[entry]]);
    output.endDocument(start);
    return Tag.Document;
  }
}

export interface SparseParts {
  /** The builder of a field's values. */
  pool(type: DataType): Builder;
  /** The usual builder of the struct, for the source's bytes or for those that come from a column. */
  dense(isTrusted: boolean): Builder;
}

interface Pool {
  readonly builder: Builder;
  size: number;
}

/**
 * Decodes and checks every value, but gives fields of one type one builder, so that a field costs nothing where it is
 * missing. Once a batch is found full, or its columns are asked for, the later ones go to the usual builder.
 */
export class SparseStructBuilder extends Builder {
  readonly names: readonly string[];
  readonly encodedNames: readonly Uint8Array[];
  private readonly table: NameTable;
  private readonly pools: readonly Pool[];
  private readonly offsets = new Offsets();
  private fields = new Int32Array(0);
  private places = new Int32Array(0);
  private count = 0;
  private isBetweenBatches = true;
  private wantsColumns = false;
  private dense: Builder | undefined = undefined;
  private spreader: Builder | undefined = undefined;

  constructor(
    type: DataType,
    fields: readonly Field[],
    private readonly parts: SparseParts,
  ) {
    super(type);
    this.names = fields.map(({ name }) => name);
    this.encodedNames = this.names.map((name) => new Uint8Array(encodeName(name)));
    this.table = new NameTable(this.names);
    const pools = new Map<string, Pool>();
    this.pools = fields.map(({ type }) => {
      const key = signatureOf(type);
      return pools.get(key) ?? pools.set(key, { builder: parts.pool(type), size: 0 }).get(key)!;
    });
  }

  decode(input: BsonInput, structTag: number, start: number, end: number, index: number): void {
    if (structTag !== Tag.Document) return this.unfit(input, structTag, start, end, index);
    if (this.dense) return this.dense.decode(input, structTag, start, end, index);
    const first = this.offsets.start(index);
    for (let position = start + 4; position < end - 1;) {
      const tag = input.bytes[position];
      const at = input.nameEnd(position + 1, end - 1);
      const field = this.table.find(input, position + 1, at);
      position = input.valueEnd(tag, at, end - 1);
      if (field < 0) continue;
      const pool = this.pools[field];
      const place = pool.size++;
      this.enter(first, field, place);
      if (place >= pool.builder.capacity) pool.builder.reserve(Math.max(place + 1, this.capacity));
      try {
        pool.builder.decode(input, tag, at, position, place);
      } catch (error) {
        pool.builder.recover(error, this.names[field], at, place);
      }
    }
    this.offsets.end(index, this.count);
  }

  /** Puts an entry in its place among those from `first` on. Of two fields with one name the last counts. */
  private enter(first: number, field: number, place: number): void {
    if (this.count === this.fields.length) {
      this.fields = resized(this.fields, Math.max(2 * this.count, this.capacity));
      this.places = resized(this.places, this.fields.length);
    }
    const { fields, places } = this;
    let entry = this.count;
    while (entry > first && fields[entry - 1] >= field) entry--;
    if (entry === this.count || fields[entry] !== field) {
      for (let later = this.count++; later > entry; later--) {
        fields[later] = fields[later - 1];
        places[later] = places[later - 1];
      }
    }
    fields[entry] = field;
    places[entry] = place;
  }

  /** It is made only for decoding, and no value is coerced to a struct. */
  protected store(): boolean {
    return false;
  }

  protected override forget(index: number): void {
    if (this.dense) return this.dense.rewind(index);
    for (const kept = this.offsets.rewind(index); this.count > kept;) {
      const pool = this.pools[this.fields[--this.count]];
      pool.size = Math.min(pool.size, this.places[this.count]);
      pool.builder.rewind(pool.size);
    }
  }

  protected resize(capacity: number): void {
    if (this.isBetweenBatches && this.wantsColumns) this.dense ??= this.parts.dense(false);
    this.isBetweenBatches = false;
    if (this.dense) this.dense.reserve(capacity);
    else this.offsets.resize(capacity);
  }

  protected build(slots: Slots): Vector {
    this.isBetweenBatches = true;
    if (this.dense)
      return new StructVector(slots, this.names, (this.dense.finish(slots.length) as StructVector).children);
    const { count } = this;
    this.wantsColumns ||= count > MAX_SPARSE_SHARE * slots.length * this.names.length;
    const finished = new Map<Pool, Vector>();
    for (const pool of new Set(this.pools)) {
      finished.set(pool, pool.builder.finish(pool.size));
      pool.size = 0;
    }
    this.count = 0;
    return new SparseStructVector(slots, this, {
      offsets: this.offsets.take(slots.length),
      fields: this.fields.slice(0, count),
      places: this.places.slice(0, count),
      pools: this.pools.map((pool) => finished.get(pool)!),
    });
  }

  /** Going through BSON loses nothing, and spares each type a second way to copy itself. */
  columnsOf(vector: SparseStructVector): readonly Vector[] {
    this.wantsColumns = true;
    const output = new BsonOutput();
    const ends = Array.from(
      { length: vector.length },
      (_, index) => (vector.encodeValue(index, output), output.length),
    );
    const input = output.toInput();
    const builder = (this.spreader ??= this.parts.dense(true));
    builder.reserve(vector.length);
    ends.forEach((end, index) => builder.decode(input, Tag.Document, ends[index - 1] ?? 0, end, index));
    return (builder.finish(vector.length) as StructVector).children;
  }
}

/** Equal for types that are the same in every property, at any depth. */
function signatureOf(type: DataType): string {
  return JSON.stringify({ ...type }, function (this: Fields, key, value: unknown) {
    return this[key] instanceof DataType ? { ...this[key] } : value;
  });
}

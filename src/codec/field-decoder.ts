import type { BsonInput } from '../bson/input.js';
import { Mismatch, MISSING } from '../bson/mismatch.js';
import type { Builder } from './builder.js';
import { NameTable } from './name-table.js';
import { compileLoop, SHORTCUT_REACH, VALUES_BEFORE_GENERATING } from './shortcut.js';
import type { Vector } from './vector.js';

/** Stores the fields from `position` to `limit` in slot `index`, and tells how many of the required ones it found. */
type FieldLoop = (decoder: FieldDecoder, input: BsonInput, position: number, limit: number, index: number) => number;

/** Hears of a field outside the schema, whose name lies from `nameAt` to the zero before `at`. */
export type OnUnknown = (input: BsonInput, nameAt: number, at: number) => void;

/** The loop of a wider struct would take V8 longer to optimise than most reads last. */
const MAX_GENERATED_FIELDS = 64;

/** Hands each field of a document to the builder of its column, and marks the fields that are missing. */
export class FieldDecoder {
  private readonly table: NameTable;
  /**
   * For each field, and last for the start of a document, the field that came after it last time. Neighbouring
   * documents mostly share their order, so one comparison usually replaces the look-up of a name.
   */
  private readonly successors: Int32Array;
  /**
   * For each field, the slot after its last value. The slots that it misses are marked together when it comes again, so
   * that a document costs nothing for the fields that it lacks.
   */
  private readonly reached: Int32Array;
  /** 1 for each field that may not be missing. */
  private readonly required: Uint8Array;
  private readonly requiredCount: number;
  /** How far past a document the generated loop may read. */
  private readonly reach: number;
  private documents = 0;
  private generated: FieldLoop | undefined = undefined;

  constructor(
    private readonly names: readonly string[],
    private readonly columns: readonly Builder[],
    private readonly onUnknown?: OnUnknown,
  ) {
    const count = names.length;
    this.table = new NameTable(names);
    this.successors = Int32Array.from({ length: count + 1 }, (_, field) => (field + 1 < count ? field + 1 : 0));
    this.reached = new Int32Array(count);
    this.required = Uint8Array.from(columns, (column) => Number(column.isRequired));
    this.requiredCount = columns.filter((column) => column.isRequired).length;
    this.reach = Math.max(0, ...this.table.lengths) + SHORTCUT_REACH;
  }

  decode(input: BsonInput, start: number, end: number, index: number): void {
    const found =
      this.generated && end + this.reach <= input.bytes.length
        ? this.generated(this, input, start + 4, end - 1, index)
        : this.loop(input, start + 4, end - 1, index);
    if (found < this.requiredCount) throw this.missing(index);
  }

  /** A `FieldLoop` for any struct. */
  private loop(input: BsonInput, position: number, limit: number, index: number): number {
    const { table, successors, columns } = this;
    if (columns.length === 0) {
      if (this.onUnknown) this.realign(input, position, limit, 0);
      return 0;
    }
    if (this.documents < VALUES_BEFORE_GENERATING && ++this.documents === VALUES_BEFORE_GENERATING) this.generate();
    let found = 0;
    for (let previous = columns.length; position < limit;) {
      const field = successors[previous];
      const at = table.match(field, input, position + 1);
      if (at < 0) {
        position = this.realign(input, position, limit, previous);
        continue;
      }
      previous = field;
      found += this.enter(field, index);
      position = this.decodeValue(field, input, input.bytes[position], at, limit, index);
    }
    return found;
  }

  /** Stores the value at `at`, and gives its end. */
  private decodeValue(field: number, input: BsonInput, tag: number, at: number, limit: number, index: number): number {
    const column = this.columns[field];
    const end = input.valueEnd(tag, at, limit);
    try {
      column.decode(input, tag, at, end, index);
    } catch (error) {
      column.recover(error, this.names[field], at, index);
    }
    return end;
  }

  /**
   * The same loop with a branch for each field, which holds its name as numbers and its type's shortcut. It is twice as
   * fast. All else stands outside the branches, since the time that V8 takes to optimise the loop grows with its size.
   */
  private generate(): void {
    if (this.columns.length > MAX_GENERATED_FIELDS) return;
    const branches = this.columns.map(
      (column, field) => `case ${field}: {
        if (!(${this.table.matchSource(field)})) break;
        at = position + ${1 + this.table.lengths[field]};
        previous = ${field};
        if (reached[${field}] !== index) found += decoder.enter(${field}, index);
        else {
          reached[${field}] = index + 1;
          found += ${this.required[field]};
        }
        const column = columns[${field}];
        ${column.shortcut()}
        break;
      }`,
    );
    this.generated = compileLoop(`function decodeFields(decoder, input, position, limit, index) {
      const { bytes, view } = input, { columns, successors, reached } = decoder;
      let found = 0, end = 0;
      for (let previous = ${branches.length}; position < limit;) {
        const tag = bytes[position];
        let at = 0;
        switch (successors[previous]) {
          ${branches.join('\n')}
        }
        position = at === 0
          ? decoder.realign(input, position, limit, previous)
          : decoder.decodeValue(previous, input, tag, at, limit, index);
      }
      return found;
    }`);
  }

  /** Passes over fields outside the schema. Gives the place of the next one inside, and expects it after `previous`. */
  private realign(input: BsonInput, position: number, limit: number, previous: number): number {
    while (position < limit) {
      const at = input.nameEnd(position + 1, limit);
      const field = this.table.find(input, position + 1, at);
      if (field >= 0) {
        this.successors[previous] = field;
        break;
      }
      this.onUnknown?.(input, position + 1, at);
      position = input.valueEnd(input.bytes[position], at, limit);
    }
    return position;
  }

  /** Readies a field's column for a value in slot `index`. Gives 1 if that is one more of the required fields. */
  enter(field: number, index: number): number {
    const reached = this.reached[field];
    this.reached[field] = index + 1;
    if (reached < index) this.columns[field].gaps.setMissing(reached, index);
    if (reached <= index) return this.required[field];
    // Of two fields with one name the last counts, as in the bson package.
    this.columns[field].rewind(index);
    return 0;
  }

  private missing(index: number): unknown {
    const field = this.columns.findIndex((column, field) => column.isRequired && this.reached[field] <= index);
    return Mismatch.under(new Mismatch(String(this.columns[field].type), MISSING), this.names[field]);
  }

  rewind(index: number): void {
    const { columns, reached } = this;
    for (let field = 0; field < columns.length; field++) {
      if (reached[field] <= index) continue;
      reached[field] = index;
      columns[field].rewind(index);
    }
  }

  finish(length: number): Vector[] {
    return this.columns.map((column, field) => {
      if (this.reached[field] < length) column.gaps.setMissing(this.reached[field], length);
      this.reached[field] = 0;
      return column.finish(length);
    });
  }
}

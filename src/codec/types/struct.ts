import { documentOf } from '../../bson/adopt.js';
import type { BsonInput } from '../../bson/input.js';
import { Mismatch } from '../../bson/mismatch.js';
import { encodeName, type BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { DataType, Field } from '../../schema/data-type.js';
import { setField, type Fields } from '../../support/objects.js';
import { Builder } from '../builder.js';
import { NameTable } from '../name-table.js';
import { rowMakerFor } from '../row-maker.js';
import { ABSENT, Vector, type Slots } from '../vector.js';

export class StructVector extends Vector<Fields> {
  private encodedNames: Uint8Array[] | undefined;

  constructor(
    slots: Slots,
    readonly names: readonly string[],
    readonly children: readonly Vector[],
  ) {
    super(slots);
  }

  protected valueAt(index: number): Fields {
    const row: Fields = {};
    this.children.forEach((child, field) => {
      if (!child.isAbsent(index)) setField(row, this.names[field], child.get(index));
    });
    return row;
  }

  protected override allValues(): Fields[] {
    const columns = this.children.map((child) => child.toArray());
    const firstWithGaps = this.children.findIndex((child) => child.gaps?.includes(ABSENT));
    const makeRow = rowMakerFor(this.names, firstWithGaps < 0 ? columns.length : firstWithGaps);
    const rows = new Array<Fields>(this.length);
    for (let i = 0; i < rows.length; i++) if (!this.isGap(i)) rows[i] = makeRow(columns, i);
    return rows;
  }

  /** Writes a slot as a whole document. */
  encodeValue(index: number, output: BsonOutput): number {
    const names = (this.encodedNames ??= this.names.map((name) => new Uint8Array(encodeName(name))));
    const start = output.beginDocument();
    for (let field = 0; field < names.length; field++) {
      // One call for each value: a call that meets every type of column is the slow part of this loop.
      this.children[field].encodeField(index, output, names[field]);
    }
    output.endDocument(start);
    return Tag.Document;
  }
}

export class StructBuilder extends Builder {
  private readonly names: readonly string[];
  /** Where a model's instance keeps a field under another name. */
  private readonly properties: readonly (string | undefined)[];
  private readonly table: NameTable;
  /** For each field, and last for the start of a document, the field that came after it last time. */
  private readonly successors: Int32Array;
  /** The number of the last document that had each field, so that nothing needs clearing between documents. */
  private readonly seenIn: Float64Array;
  /** Names that every object inherits, such as "constructor", count only as own properties. */
  private readonly inherited: readonly boolean[];
  private documentNumber = 0;

  constructor(
    type: DataType,
    fields: readonly Field[],
    private readonly children: readonly Builder[],
  ) {
    super(type);
    const names = (this.names = fields.map(({ name }) => name));
    this.properties = fields.map(({ property }) => property);
    this.table = new NameTable(names);
    this.successors = Int32Array.from({ length: names.length + 1 }, (_, field) =>
      field + 1 < names.length ? field + 1 : 0,
    );
    this.seenIn = new Float64Array(names.length);
    this.inherited = names.map((name) => name in Object.prototype);
  }

  decode(input: BsonInput, structTag: number, start: number, end: number, index: number): void {
    if (structTag !== Tag.Document) return this.unfit(input, structTag, start, end, index);
    const { table, successors, seenIn, children } = this;
    if (children.length === 0) return;
    const { bytes } = input;
    const limit = end - 1;
    const documentNumber = ++this.documentNumber;
    let found = 0;
    let previous = children.length;
    for (let position = start + 4; position < limit;) {
      const tag = bytes[position];
      // Neighbouring documents mostly share their field order, so one comparison usually replaces the look-up.
      let field = successors[previous];
      let at = table.match(field, input, position + 1);
      if (at < 0) {
        at = input.nameEnd(position + 1, limit);
        field = table.find(input, position + 1, at);
        if (field >= 0) successors[previous] = field;
      }
      position = input.valueEnd(tag, at, limit);
      if (field < 0) continue;
      previous = field;
      // Of two fields with one name the last counts, as in the bson package.
      if (seenIn[field] === documentNumber) children[field].rewind(index);
      else found++;
      seenIn[field] = documentNumber;
      try {
        children[field].decode(input, tag, at, position, index);
      } catch (error) {
        children[field].recover(error, this.names[field], at, index);
      }
    }
    if (found < children.length) this.fillMissing(index);
  }

  private fillMissing(index: number): void {
    for (let field = 0; field < this.children.length; field++) {
      if (this.seenIn[field] === this.documentNumber) continue;
      try {
        this.children[field].absent(index);
      } catch (error) {
        throw Mismatch.under(error, this.names[field]);
      }
    }
  }

  protected store(value: unknown, index: number): boolean {
    const row = documentOf(value);
    if (!row) return false;
    const { names, properties, children, inherited } = this;
    for (let field = 0; field < names.length; field++) {
      const property = properties[field];
      const name = property !== undefined && property in row ? property : names[field];
      try {
        children[field].accept(inherited[field] && !Object.hasOwn(row, name) ? undefined : row[name], index);
      } catch (error) {
        throw Mismatch.under(error, name);
      }
    }
    return true;
  }

  protected override skip(index: number): void {
    for (const child of this.children) child.setGap(index, ABSENT);
  }

  protected override rewindChildren(index: number): void {
    for (const child of this.children) child.rewind(index);
  }

  protected resize(capacity: number): void {
    for (const child of this.children) child.reserve(capacity);
  }

  protected build(slots: Slots): Vector {
    return new StructVector(
      slots,
      this.names,
      this.children.map((child) => child.finish(slots.length)),
    );
  }
}

import type { RecordBatch } from '../../batch/record-batch.js';
import { pickColumns } from '../../batch/reshape.js';
import type { RawDocuments } from '../../bson/documents.js';
import { BsonInput } from '../../bson/input.js';
import { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { AnyVector } from '../../codec/types/any.js';
import type { StructVector } from '../../codec/types/struct.js';
import { differences, documentAt, type Located } from './differences.js';
import type { IdPaths } from './rewrite.js';

/** The rescued documents of a batch. Each goes under its row's id, so that it matches whether or not it fitted before. */
export class Originals {
  private readonly input: BsonInput;
  private readonly ids: StructVector;
  private readonly draft = new BsonOutput();

  private constructor(
    private readonly column: AnyVector,
    others: StructVector,
    private readonly paths: IdPaths,
  ) {
    this.input = new BsonInput(column.data);
    this.ids = columnsOf(others, (name) => paths.has(name));
  }

  /** A batch's rescued column, and all its others. */
  static split(batch: RecordBatch, paths: IdPaths): { vector: StructVector; originals?: Originals } {
    const all = batch.storable();
    const { rescuedColumn } = batch.schema;
    if (rescuedColumn < 0) return { vector: all };
    const vector = columnsOf(all, (name) => name !== all.names[rescuedColumn]);
    return { vector, originals: new Originals(all.children[rescuedColumn] as AnyVector, vector, paths) };
  }

  has(row: number): boolean {
    return !this.column.isGap(row);
  }

  encode(row: number, output: BsonOutput): void {
    this.draft.length = 0;
    this.ids.encodeValue(row, this.draft);
    const original = documentAt(this.input, this.column.offsets[row]);
    copyWithIds(original, documentAt(this.draft.toInput(), 0), this.paths, output);
  }
}

/** For a batch with a rescued column. */
export function rescuedDocuments(batch: RecordBatch): RawDocuments {
  const column = batch.storable().children[batch.schema.rescuedColumn] as AnyVector;
  const starts: number[] = [];
  for (let row = 0; row < batch.numRows; row++) if (!column.isGap(row)) starts.push(column.offsets[row]);
  return { input: new BsonInput(column.data), starts };
}

function columnsOf(vector: StructVector, isWanted: (name: string) => boolean): StructVector {
  const columns = vector.names.flatMap((name, column) => (isWanted(name) ? [column] : []));
  return pickColumns(vector, vector.names.filter(isWanted), columns);
}

function copyWithIds(original: Located, row: Located, paths: IdPaths, output: BsonOutput): void {
  const { input } = original;
  const start = output.beginDocument();
  for (const field of input.elements(original.at)) {
    const name = input.name(field);
    const inner = paths.get(name);
    const span = inner && row.input.field(row.at, name);
    const own = { ...field, input };
    const read = span && { ...span, input: row.input };
    const value = read && inner === 'id' && standsFor(read, own) ? read : own;
    output.element(value.tag, input.bytes.subarray(field.nameAt, field.at));
    if (inner && inner !== 'id' && own.tag === Tag.Document && read?.tag === Tag.Document)
      copyWithIds(own, read, inner, output);
    else output.copy(value.input.bytes, value.at, value.end);
  }
  output.endDocument(start);
}

/** False where the id itself is what did not fit, so that the row holds only a part of it. */
function standsFor(read: Located, original: Located): boolean {
  return [...differences(original, read)].every(({ kind }) => kind !== 'lost' && kind !== 'nulled');
}

import { UUID } from 'mongodb';
import { BatchDecoder } from '../batch/batch-decoder.js';
import type { RecordBatch } from '../batch/record-batch.js';
import { encodeRows, pickColumns } from '../batch/reshape.js';
import { spanAt, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { Tag, UUID_SUBTYPE } from '../bson/tags.js';
import { valueKey } from '../bson/value-key.js';
import type { Span } from '../bson/values.js';
import { documentsWithIds, type IdKey } from '../bson/ids.js';
import type { Field } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import type { RowName } from '../targets/comparison.js';

/** An id as a text that is the same in the source, in a frame and in the target. Undefined for a row without one. */
export type IdForm = string | undefined;

/** `t.string()` reads an ObjectId as text, and `t.uuidText()` a UUID, so each gets the form of its text. */
function formAt(input: BsonInput, span: Span): string {
  if (span.tag === Tag.ObjectId) return `text ${input.bytes.toString('hex', span.at, span.end)}`;
  if (span.tag === Tag.Binary && span.end - span.at === 21 && input.bytes[span.at + 4] === UUID_SUBTYPE)
    return `text ${new UUID(input.slice(span.at + 5, span.end)).toHexString()}`;
  if (span.tag === Tag.String) return `text ${input.bytes.toString('latin1', span.at + 4, span.end - 1)}`;
  return valueKey(input, span);
}

/** Finds the ids of rows, by the fields that the writer tells them apart with. */
export class RowIds {
  /** Of the id fields as the reader gives them. Undefined if it lacks one. */
  private readonly idSchema: Schema | undefined;

  constructor(
    readonly fields: readonly string[],
    readerSchema: Schema,
  ) {
    const columns = this.columnsIn(readerSchema);
    this.idSchema = columns && new Schema(columns.map(({ name, type }) => ({ name, type })));
  }

  /** The columns that hold the id. Undefined if the schema lacks one. */
  columnsIn({ fields }: Schema): Field[] | undefined {
    const named = (wanted: string): Field | undefined => fields.find(({ name }) => name === wanted);
    const columns = this.fields.map((path) => named(path) ?? named(path.split('.')[0]));
    return columns.includes(undefined) ? undefined : [...new Set(columns as Field[])];
  }

  ofBatch(batch: RecordBatch): IdForm[] {
    const { schema, vector } = batch;
    const columns = this.columnsIn(schema) ?? [];
    const names = columns.map(({ name }) => name);
    const indexes = columns.map((column) => schema.fields.indexOf(column));
    return this.asStored(encodeRows(pickColumns(vector, names, indexes), new Array(vector.length).keys()));
  }

  asStored({ input, starts }: RawDocuments): IdForm[] {
    return starts.map((start) => {
      const spans = this.fields.map((path) => input.field(start, path) ?? spanAt(input, start, path.split('.')));
      return spans.includes(undefined) ? undefined : this.join(input, spans as Span[]);
    });
  }

  /** The ids that the reader makes of these documents. It makes none of one whose id does not fit. */
  asRead(documents: RawDocuments): IdForm[] {
    if (!this.idSchema) return [];
    return this.ofBatch(new BatchDecoder(this.idSchema, 'verify()', 'dropMalformed').decode(documents));
  }

  ofKeys(keys: readonly IdKey[]): IdForm[] {
    return this.asRead(documentsWithIds(keys));
  }

  ofRows(rows: readonly RowName[]): IdForm[] {
    const { input, starts } = documentsWithIds(rows.flatMap(({ idKey }) => idKey ?? []));
    let next = 0;
    return rows.map(({ idKey }) => {
      if (idKey === undefined) return undefined;
      const id = input.field(starts[next++], '_id')!;
      return this.join(input, this.fields.length > 1 && id.tag === Tag.Document ? input.elements(id.at) : [id]);
    });
  }

  private join(input: BsonInput, spans: readonly Span[]): string {
    return spans.length === 1 ? formAt(input, spans[0]) : JSON.stringify(spans.map((span) => formAt(input, span)));
  }
}

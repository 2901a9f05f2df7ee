import { documentEnd, idOf, type RawDocuments } from '../bson/documents.js';
import { Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import type { Builder } from '../codec/builder.js';
import { makeBuilder } from '../codec/make-builder.js';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';
import { mismatchError } from './mismatch-error.js';
import { RecordBatch } from './record-batch.js';

/** Turns BSON documents into record batches of one schema. */
export class BatchDecoder<Row> {
  private readonly root: Builder;

  constructor(
    private readonly schema: Schema<Row>,
    private readonly source: string,
  ) {
    this.root = makeBuilder(schema);
  }

  decode({ input, starts }: RawDocuments): RecordBatch<Row> {
    const { root } = this;
    root.reserve(starts.length);
    for (let row = 0; row < starts.length; row++) {
      const start = starts[row];
      try {
        root.decode(input, Tag.Document, start, documentEnd(input, start), row);
      } catch (error) {
        throw error instanceof Mismatch ? mismatchError(error, { source: this.source, id: idOf(input, start) }) : error;
      }
    }
    return new RecordBatch(this.schema, root.finish(starts.length) as StructVector);
  }
}

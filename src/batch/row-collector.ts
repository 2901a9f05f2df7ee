import { Mismatch } from '../bson/mismatch.js';
import type { Builder } from '../codec/builder.js';
import { makeBuilder } from '../codec/make-builder.js';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';
import { mismatchError } from './mismatch-error.js';
import { RecordBatch } from './record-batch.js';

/** Checks row objects against a schema and gathers them into record batches. */
export class RowCollector<Row> {
  /** How many rows wait for `flush`. */
  size = 0;
  private flushed = 0;
  private readonly root: Builder;

  constructor(
    private readonly schema: Schema<Row>,
    private readonly source: string,
  ) {
    this.root = makeBuilder(schema);
  }

  add(row: unknown): void {
    if (this.size >= this.root.capacity) this.root.reserve(Math.max(this.size + 1, 64));
    try {
      this.root.accept(row, this.size);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      const id = (row as { _id?: unknown } | null | undefined)?._id;
      throw mismatchError(error, { source: this.source, id, rowNumber: this.flushed + this.size });
    }
    this.size++;
  }

  flush(): RecordBatch<Row> {
    const batch = new RecordBatch(this.schema, this.root.finish(this.size) as StructVector);
    this.flushed += this.size;
    this.size = 0;
    return batch;
  }
}

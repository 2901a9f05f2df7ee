import { Mismatch } from '../bson/mismatch.js';
import type { Builder } from '../codec/builder.js';
import { makeBuilder } from '../codec/make-builder.js';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';
import { applyModels } from './apply-models.js';
import { mismatchError } from './mismatch-error.js';
import type { RecordBatch } from './record-batch.js';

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
    this.root = makeBuilder(schema, { guardsId: true });
  }

  /** An error names the row by the `_id` of `whole`. */
  add(row: unknown, whole: unknown = row): void {
    if (this.size >= this.root.capacity) this.root.reserve(Math.max(this.size + 1, Math.min(this.flushed, 1024), 64));
    try {
      this.root.accept(row, this.size);
    } catch (error) {
      throw error instanceof Mismatch ? this.refusal(error, whole, this.size) : error;
    }
    this.size++;
  }

  flush(): RecordBatch<Row> {
    const vector = this.root.finish(this.size) as StructVector;
    const batch = applyModels(this.schema, vector, {
      transforms: false,
      nullsValues: false,
      onMismatch: (index, mismatch) => {
        throw this.refusal(mismatch, vector.get(index), index);
      },
    });
    this.flushed += this.size;
    this.size = 0;
    return batch;
  }

  private refusal(mismatch: Mismatch, row: unknown, index: number): Error {
    const id = (row as { _id?: unknown } | null | undefined)?._id;
    return mismatchError(mismatch, { source: this.source, id, rowNumber: this.flushed + index });
  }
}

import { documentEnd, idOf, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import type { Builder, Repair } from '../codec/builder.js';
import { makeBuilder } from '../codec/make-builder.js';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';
import { applyModels } from './apply-models.js';
import { mismatchError } from './mismatch-error.js';
import type { RecordBatch } from './record-batch.js';

export type Mode = 'failfast' | 'permissive' | 'dropMalformed';

/** A value that a lenient mode has nulled or dropped, in the document at `start`. */
export interface Fault {
  readonly start: number;
  readonly mismatch: Mismatch;
}

type Report = (start: number, mismatch: Mismatch) => void;

/** Turns BSON documents into record batches of one schema. */
export class BatchDecoder<Row> {
  private readonly root: Builder;
  private readonly repairs: Repair[] = [];

  /** `mode` is undefined where the user has no modes to choose from. */
  constructor(
    private readonly schema: Schema<Row>,
    private readonly source: string,
    private readonly mode?: Mode,
  ) {
    this.root = makeBuilder(schema, mode === 'permissive' ? this.repairs : undefined);
  }

  /** In a lenient mode, `faults` gets what did not fit. */
  decode(documents: RawDocuments, faults: Fault[] = []): RecordBatch<Row> {
    const { root, mode, source } = this;
    const { input, starts } = documents;
    const report: Report = (start, mismatch) => {
      if ((mode ?? 'failfast') === 'failfast')
        throw mismatchError(mismatch, { source, id: idOf(input, start), hasModes: mode !== undefined });
      faults.push({ start, mismatch });
    };
    const kept = new Int32Array(starts.length);
    // A batch that failed has left its first rows behind.
    root.rewind(0);
    root.reserve(starts.length);
    const rows = this.fill(documents, kept, report);
    return applyModels(this.schema, root.finish(rows) as StructVector, {
      transforms: true,
      nullsValues: mode === 'permissive',
      onMismatch: (row, mismatch) => report(kept[row], mismatch),
    });
  }

  /**
   * Gives the number of rows, and notes in `kept` where the document of each starts. The loop stands alone because V8
   * optimises it during the first batch, and would throw that work away on reaching code that has not run yet.
   */
  private fill({ input, starts }: RawDocuments, kept: Int32Array, report: Report): number {
    const { root, repairs } = this;
    let rows = 0;
    for (let i = 0; i < starts.length; i++) {
      const start = starts[i];
      try {
        root.decode(input, Tag.Document, start, documentEnd(input, start), rows);
        kept[rows++] = start;
      } catch (error) {
        if (!(error instanceof Mismatch)) throw error;
        root.rewind(rows);
        repairs.push({ at: start, mismatch: error });
      }
      if (repairs.length > 0) for (const repair of repairs.splice(0)) report(start, withFullPath(input, start, repair));
    }
    return rows;
  }
}

/** A repaired value knows only its place in the bytes, since no path is kept while decoding. */
function withFullPath(input: BsonInput, start: number, { at, mismatch }: Repair): Mismatch {
  const steps: (string | number)[] = [];
  for (let parent = { tag: Tag.Document as number, at: start }; parent.at !== at;) {
    const elements = input.elements(parent.at);
    const index = elements.findLastIndex((element) => element.at <= at);
    steps.unshift(parent.tag === Tag.Array ? index : input.name(elements[index]));
    parent = elements[index];
  }
  for (const step of steps) Mismatch.under(mismatch, step);
  return mismatch;
}

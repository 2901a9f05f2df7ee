import type { RecordBatch } from '../../batch/record-batch.js';
import { documentEnd, type RawDocuments } from '../../bson/documents.js';
import { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import { MIB } from '../../support/limits.js';
import type { DocumentRef } from './id-keys.js';
import { USUAL_BATCH_SIZE, type WriteSettings } from './options.js';
import { Originals } from './originals.js';
import type { RequestTuner } from './request-tuner.js';
import { idPathsOf, rewrite, type RewriteRules } from './rewrite.js';

/** With one more document of 16 MiB, and each id written twice, a request still fits the server's 48 MB. */
const REQUEST_BYTES = 4 * MIB;

/** Encodes rows straight from their columns, and cuts them into requests by number and by size. */
export async function* requestsOf(
  batches: AsyncIterable<RecordBatch> | Iterable<RecordBatch>,
  options: WriteSettings & RewriteRules,
  tuner?: RequestTuner,
): AsyncGenerator<RawDocuments> {
  const ids = idPathsOf(['_id', ...(options.idFields ?? [])]);
  const draft = options.ignoreNullValues || options.convertJson ? new BsonOutput() : undefined;
  let output = new BsonOutput();
  let starts: number[] = [];
  const batchSize = (): number => tuner?.batchSize ?? options.maxBatchSize ?? USUAL_BATCH_SIZE;
  const cut = (): RawDocuments => {
    const request = { input: output.toInput(), starts };
    output = new BsonOutput(Math.ceil(1.1 * output.length));
    starts = [];
    return request;
  };
  const isFull = (): boolean => starts.length >= batchSize() || output.length >= REQUEST_BYTES;
  /** Fills the request from `row` on, and returns the next row. The loop runs faster outside the generator. */
  const fill = ({ vector, originals }: ReturnType<typeof Originals.split>, row: number): number => {
    do {
      starts.push(output.length);
      if (originals?.has(row)) {
        originals.encode(row, output);
      } else if (!draft) {
        vector.encodeValue(row, output);
      } else {
        vector.encodeValue(row, draft);
        rewrite(draft.toInput(), { tag: Tag.Document, at: 0 }, output, options, ids);
        draft.length = 0;
      }
    } while (++row < vector.length && !isFull());
    return row;
  };
  for await (const batch of batches) {
    const columns = Originals.split(batch, ids);
    for (let row = 0; row < columns.vector.length;) {
      row = fill(columns, row);
      if (isFull()) yield cut();
    }
  }
  if (starts.length > 0) yield cut();
}

/** Copies documents into requests. */
export function* packed(
  documents: readonly DocumentRef[],
  batchSize: number = USUAL_BATCH_SIZE,
): Generator<RawDocuments> {
  for (let next = 0; next < documents.length;) {
    const output = new BsonOutput();
    const starts: number[] = [];
    while (next < documents.length && starts.length < batchSize && output.length < REQUEST_BYTES) {
      const { input, start } = documents[next++];
      starts.push(output.length);
      output.copy(input.bytes, start, documentEnd(input, start));
    }
    yield { input: output.toInput(), starts };
  }
}

/** Some documents of a request, one after another. */
export function bytesOf({ input, starts }: RawDocuments): Uint8Array {
  const sizeOf = (start: number): number => documentEnd(input, start) - start;
  const first = starts[0];
  const end = documentEnd(input, starts.at(-1)!);
  if (starts.reduce((sum, start) => sum + sizeOf(start), 0) === end - first) return input.bytes.subarray(first, end);
  return Buffer.concat(starts.map((start) => input.bytes.subarray(start, start + sizeOf(start))));
}

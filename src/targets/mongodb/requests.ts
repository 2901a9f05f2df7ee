import type { RecordBatch } from '../../batch/record-batch.js';
import { documentEnd, type RawDocuments } from '../../bson/documents.js';
import type { BsonInput } from '../../bson/input.js';
import { BsonOutput } from '../../bson/output.js';
import { Tag } from '../../bson/tags.js';
import type { AnyVector } from '../../codec/types/any.js';
import { StructVector } from '../../codec/types/struct.js';
import { MIB } from '../../support/limits.js';
import type { WriteOptionRules } from './options.js';
import { rewrite } from './rewrite.js';

/** With one more document of 16 MiB, and each id written twice, a request still fits the server's 48 MB. */
const REQUEST_BYTES = 4 * MIB;

const rescuedStarts = new WeakMap<BsonInput, ReadonlySet<number>>();

/** Whether the document at `start` of a request is a rescued original, which has to arrive as it is. */
export function isOriginal(input: BsonInput, start: number): boolean {
  return rescuedStarts.get(input)?.has(start) ?? false;
}

/** A batch's rescued column, and all its others. */
function apart(batch: RecordBatch): { vector: StructVector; originals?: AnyVector } {
  const vector = batch.storable();
  const column = batch.schema.rescuedColumn;
  if (column < 0) return { vector };
  return {
    vector: new StructVector(vector, vector.names.toSpliced(column, 1), vector.children.toSpliced(column, 1)),
    originals: vector.children[column] as AnyVector,
  };
}

/** Encodes rows straight from their columns, and cuts them into requests by number and by size. */
export async function* requestsOf(
  batches: AsyncIterable<RecordBatch>,
  options: WriteOptionRules,
): AsyncGenerator<RawDocuments> {
  const draft = options.ignoreNullValues || options.convertJson ? new BsonOutput() : undefined;
  let output = new BsonOutput();
  let starts: number[] = [];
  let originalStarts = new Set<number>();
  const cut = (): RawDocuments => {
    const request = { input: output.toInput(), starts };
    output = new BsonOutput(Math.ceil(1.1 * output.length));
    rescuedStarts.set(request.input, originalStarts);
    starts = [];
    originalStarts = new Set();
    return request;
  };
  for await (const batch of batches) {
    const { vector, originals } = apart(batch);
    for (let row = 0; row < vector.length; row++) {
      starts.push(output.length);
      if (originals && !originals.isGap(row)) {
        output.copy(originals.data, originals.offsets[row], originals.offsets[row + 1]);
        originalStarts.add(starts.at(-1)!);
      } else if (!draft) {
        vector.encodeValue(row, output);
      } else {
        vector.encodeValue(row, draft);
        rewrite(draft.toInput(), { tag: Tag.Document, at: 0 }, output, options);
        draft.length = 0;
      }
      if (starts.length >= options.maxBatchSize || output.length >= REQUEST_BYTES) yield cut();
    }
  }
  if (starts.length > 0) yield cut();
}

/** Some documents of a request, one after another. */
export function bytesOf({ input, starts }: RawDocuments): Uint8Array {
  const sizeOf = (start: number): number => documentEnd(input, start) - start;
  const [first, end] = [starts[0], documentEnd(input, starts.at(-1)!)];
  if (starts.reduce((sum, start) => sum + sizeOf(start), 0) === end - first) return input.bytes.subarray(first, end);
  return Buffer.concat(starts.map((start) => input.bytes.subarray(start, start + sizeOf(start))));
}

import type { RecordBatch } from '../batch/record-batch.js';
import type { RawDocuments } from '../bson/documents.js';
import { BsonInput } from '../bson/input.js';
import { BsonOutput } from '../bson/output.js';
import { MIB } from '../support/limits.js';

/** With one more document of 16 MiB, and each id written twice, a request still fits the server's 48 MB. */
const REQUEST_BYTES = 4 * MIB;

/** Encodes rows straight from their columns, and cuts them into requests by number and by size. */
export async function* requestsOf(batches: AsyncIterable<RecordBatch>, maxRows: number): AsyncGenerator<RawDocuments> {
  let output = new BsonOutput();
  let starts: number[] = [];
  const cut = (): RawDocuments => {
    const request = { input: new BsonInput(output.written()), starts };
    output = new BsonOutput(Math.ceil(1.1 * output.length));
    starts = [];
    return request;
  };
  for await (const { vector } of batches) {
    for (let row = 0; row < vector.length; row++) {
      starts.push(output.length);
      vector.encodeValue(row, output);
      if (starts.length >= maxRows || output.length >= REQUEST_BYTES) yield cut();
    }
  }
  if (starts.length > 0) yield cut();
}

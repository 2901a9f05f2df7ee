import { arrow } from '../../../arrow/load.js';
import { arrowSchemaOf, toArrowBatch } from '../../../arrow/to-arrow.js';
import type { Schema } from '../../../schema/schema.js';
import type { FileEncoder } from './encoder.js';

export function arrowEncoder(own: Schema): FileEncoder {
  const { AsyncByteQueue, RecordBatchFileWriter } = arrow();
  const chunks: Uint8Array[] = [];
  // The library's own queue has no back-pressure, so its chunks are taken as they come.
  const sink = Object.assign(new AsyncByteQueue(), { write: (chunk: Uint8Array) => void chunks.push(chunk) });
  const schema = arrowSchemaOf(own);
  const writer = new RecordBatchFileWriter().reset(sink, schema);
  return {
    encode(batch) {
      writer.write(toArrowBatch(batch, schema));
      return chunks.splice(0);
    },
    finish() {
      writer.finish();
      return chunks.splice(0);
    },
  };
}

import { EXTENDED } from '../../../json/dialects.js';
import { TextOutput } from '../../../json/output.js';
import { jsonWriter } from '../../../json/writer.js';
import type { FileEncoder } from './encoder.js';

const NEWLINE = 0x0a;

/** It keeps no buffer between batches, since a partitioned write has thousands of encoders. */
export function jsonlEncoder(): FileEncoder {
  let bytesPerRow = 64;
  return {
    encode(batch) {
      const output = new TextOutput(Math.ceil(1.125 * bytesPerRow * batch.numRows) + 64);
      const writeRow = jsonWriter(batch.schema, batch.storable(), { output, dialect: EXTENDED });
      for (let row = 0; row < batch.numRows; row++) {
        writeRow(row);
        output.byte(NEWLINE);
      }
      bytesPerRow = Math.min(output.length / Math.max(1, batch.numRows), 1024);
      return [output.written()];
    },
    finish: () => [],
  };
}

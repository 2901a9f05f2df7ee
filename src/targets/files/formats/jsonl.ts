import { BsonOutput } from '../../../bson/output.js';
import { Tag } from '../../../bson/tags.js';
import { toReversibleJson } from '../../../bson/to-json.js';
import type { FileEncoder } from './encoder.js';

export function jsonlEncoder(): FileEncoder {
  const output = new BsonOutput();
  return {
    encode(batch) {
      const vector = batch.storable();
      output.length = 0;
      for (let row = 0; row < vector.length; row++) vector.encodeValue(row, output);
      const input = output.toInput();
      const lines: string[] = [];
      for (let at = 0; at < output.length;) {
        const end = input.valueEnd(Tag.Document, at, output.length);
        lines.push(toReversibleJson(input, { tag: Tag.Document, at, end }));
        at = end;
      }
      return [Buffer.from(`${lines.join('\n')}\n`)];
    },
    finish: () => [],
  };
}

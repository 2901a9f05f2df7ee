import { BSON } from 'mongodb';
import { MAX_DOCUMENT_BYTES } from '../support/limits.js';
import { plural } from '../support/text.js';
import { adopt } from './adopt.js';
import { BsonInput } from './input.js';
import { Mismatch } from './mismatch.js';
import type { Span } from './values.js';

/** Any row value as BSON, with the type that the `bson` package gives it. */
export function serializeValue(value: unknown): Span & { readonly input: BsonInput } {
  const wrapper = { '': adopt(value, true) };
  // The bson package cuts what outgrows its buffer.
  const size = BSON.calculateObjectSize(wrapper);
  if (size > MAX_DOCUMENT_BYTES) throw new Mismatch('at most 16 MiB', `a value of ${plural(size, 'byte')}`, 'value');
  const bytes = BSON.serialize(wrapper);
  return { input: new BsonInput(bytes), tag: bytes[4], at: 6, end: bytes.length - 1 };
}

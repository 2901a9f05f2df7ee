import { documentEnd, type RawDocuments } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import { makeBuilder } from '../codec/make-builder.js';
import type { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';

/** The columns of documents that we have encoded ourselves. */
export function decodeRows(schema: Schema, { input, starts }: RawDocuments): StructVector {
  const builder = makeBuilder(schema, { isTrusted: true });
  builder.reserve(starts.length);
  starts.forEach((start, row) => builder.decode(input, Tag.Document, start, documentEnd(input, start), row));
  return builder.finish(starts.length) as StructVector;
}

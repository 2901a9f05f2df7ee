import { documentEnd, documentsOfSequence, type RawDocuments } from '../bson/documents.js';
import { BsonOutput } from '../bson/output.js';
import { Tag } from '../bson/tags.js';
import { makeBuilder } from '../codec/make-builder.js';
import { StructVector } from '../codec/types/struct.js';
import type { Schema } from '../schema/schema.js';

/** Some rows as BSON. Going through BSON loses nothing, and spares each type a second way to copy itself. */
export function encodeRows(vector: StructVector, rows: Iterable<number>): RawDocuments {
  const output = new BsonOutput();
  for (const row of rows) vector.encodeValue(row, output);
  return documentsOfSequence(output.written());
}

/** The columns of documents that we have encoded ourselves. */
export function decodeRows(schema: Schema, { input, starts }: RawDocuments): StructVector {
  const builder = makeBuilder(schema, { isTrusted: true });
  builder.reserve(starts.length);
  starts.forEach((start, row) => builder.decode(input, Tag.Document, start, documentEnd(input, start), row));
  return builder.finish(starts.length) as StructVector;
}

/** The rows at these ascending indexes. */
export function takeRows(schema: Schema, vector: StructVector, rows: readonly number[]): StructVector {
  if (rows.length === vector.length) return vector;
  const taken = decodeRows(schema, encodeRows(vector, rows));
  taken.children.forEach((child, column) => (child.unfit = vector.children[column].unfit));
  return taken;
}

/** The columns at these indexes, under these names, on the same buffers. */
export function pickColumns(vector: StructVector, names: readonly string[], columns: readonly number[]): StructVector {
  const children = columns.map((column) => vector.children[column]);
  return new StructVector(vector, names, children);
}

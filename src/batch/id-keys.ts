import { keysOfDocuments, type IdKey } from '../bson/ids.js';
import type { RecordBatch } from './record-batch.js';
import { encodeRows, pickColumns } from './reshape.js';

/** The `_id` of each row. */
export function idKeysOf(batch: RecordBatch): IdKey[] {
  const { schema, vector } = batch;
  const ids = pickColumns(vector, ['_id'], [schema.fields.findIndex(({ name }) => name === '_id')]);
  return keysOfDocuments(encodeRows(ids, new Array(vector.length).keys()));
}

import type { RecordBatch } from '../batch/record-batch.js';
import { encodeRows, pickColumns } from '../batch/reshape.js';
import { keysOfDocuments, type IdKey } from '../changes/ids.js';

export { documentsWithIds, keyAt, keysOfDocuments, type IdKey } from '../changes/ids.js';

/** The `_id` of each row. */
export function idKeysOf({ schema, vector }: RecordBatch): IdKey[] {
  const ids = pickColumns(vector, ['_id'], [schema.indexOf('_id')]);
  return keysOfDocuments(encodeRows(ids, new Array(vector.length).keys()));
}

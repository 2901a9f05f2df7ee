import type { RecordBatch } from '../batch/record-batch.js';
import type { IdKey } from '../bson/ids.js';

/** What the source has now for some ids. An id may be in neither part, as that of a row which the user has added. */
export interface CurrentRows {
  /** As the frame would give them. */
  readonly batches: readonly RecordBatch[];
  /** The `_id` of each row whose delete the change stream has yet to deliver. None under `onDelete: 'ignore'`. */
  readonly deletes: RecordBatch | undefined;
}

/**
 * Reads rows again by their `_id`, as a frame has it. A row may need a unique value that another has given up in the
 * source, and whose change comes later. It is safe to write that one early, since its change is still delivered.
 */
export type Reread = (ids: readonly IdKey[]) => Promise<CurrentRows>;

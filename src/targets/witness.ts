import type { RecordBatch } from '../batch/record-batch.js';
import type { Loss } from '../changes/target-loss.js';

export type { Loss };

/**
 * Looks at a target after a window has been written. `witness` is what it gave for an earlier window, and `ids` is a
 * few rows with the one column `_id`. It must not fail where it cannot tell.
 */
export type Inspect = (witness: string | undefined, ids: RecordBatch) => Promise<Inspection>;

export interface Inspection {
  /** A text of the destination's own, which holds for as long as the target keeps what has been written. */
  readonly witness?: string;
  /** Set if the earlier witness no longer holds. */
  readonly loss?: Loss;
  /** Absent where rows cannot be looked up. */
  readonly rows?: RowStamps;
}

export interface RowStamps {
  /** Changes when the server starts again or another takes over. No restore from files can do without that. */
  readonly server: string;
  /** For each id a short text that changes with its row, or undefined if it has none. */
  readonly stamps: readonly (string | undefined)[];
  /** Whether a row may be in an older state than when it had the stamp `earlier`. */
  mayBeOlder(stamp: string, earlier: string): boolean;
  /** Whether a row has the same values as when it had the stamp `earlier`, be that in another table. */
  isEqual(stamp: string, earlier: string): boolean;
  /** Whether the target removes rows by itself, so that a missing one says nothing. */
  expiresRows?(): Promise<boolean>;
}

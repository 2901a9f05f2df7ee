import { isStore, type HWMStore } from '../../hwm-store/store.js';
import { is, Optional } from '../../src/support/options.js';

export class ChangeStreamOptions {
  /** Where the mark is kept. By default a `FileHWMStore`. */
  @Optional(isStore)
  store?: HWMStore;

  /** The first run copies what exists. With `now` it takes only what changes from then on. */
  @Optional(is.oneOf('snapshot', 'now'))
  start?: 'snapshot' | 'now' = 'snapshot';

  /** The most ids in a window of changes, and about the rows in a window of the first copy. */
  @Optional(is.integer(1, 10_000_000))
  maxChanges?: number = 100_000;

  /** Under `follow`, how long a change may wait for others to join its window. For a Delta table, 30,000 by default. */
  @Optional(is.integer(0))
  intervalMs?: number = 250;

  /** A dead runner's mark is taken over within about this. */
  @Optional(is.integer(100))
  leaseMs?: number = 15_000;

  /** What to do when the changes since the mark are gone. `snapshot` copies again, and rows deleted in the gap remain. */
  @Optional(is.oneOf('error', 'snapshot'))
  onHistoryLost?: 'error' | 'snapshot' = 'error';
}

export type ChangeSettings = Required<ChangeStreamOptions> & {
  /** False if `intervalMs` is the default, which gives way to a target's own. */
  readonly namesInterval: boolean;
};

export class FollowOptions {
  /** Ends the call once the window in hand is finished and saved. */
  @Optional(is.signal)
  signal?: AbortSignal;
}

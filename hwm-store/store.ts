import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { is, type Rule } from '../src/support/options.js';

/** Keeps marks between runs. */
export interface HWMStore {
  /** The current mark, or undefined if there is none. A store that cannot tell throws an `HWMError`. */
  get(name: string): Promise<HWM | undefined>;

  /**
   * Saves a mark and gives it back with its revision. Throws an `HWMConflictError` unless the current mark's revision
   * is `expectedRevision`, which is undefined where there should be no mark yet.
   */
  set(hwm: HWMInput, expectedRevision: number | undefined): Promise<HWM>;

  /** The last 100 revisions, the newest first. Only the current mark has its edge. */
  history(name: string): Promise<HWM[]>;

  /** The current marks, by name. */
  list(): Promise<HWM[]>;

  /** Makes the next run a first run. The history stays, and revisions keep counting. */
  reset(name: string): Promise<void>;
}

export const isStore: Rule = is.objectWith('a store, such as new FileHWMStore({ path })', 'get', 'set', 'history');

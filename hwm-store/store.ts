import type { HWM, HWMInput } from '../src/hwm/hwm.js';
import { is, type Rule } from '../src/support/options.js';

/** A runner's hold on a change mark, which keeps a second runner from writing beside it. */
export interface HWMLease {
  /** New at each renewal. */
  readonly token: string;
  /** The host and the process, for people. */
  readonly runner: string;
  /** By the runner's clock. */
  readonly renewedAt: Date;
  /** How long the token may stay the same before the runner counts as dead. */
  readonly leaseMs: number;
}

/** What a stream remembers beside its mark, such as its last failure. A store need not look into it. */
export interface HWMRecord {
  /** New at each change. */
  readonly token: string;
  readonly text: string;
}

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

  /** The lease on a mark, which may exist before the mark does. A store without leases works, with a warning. */
  getLease?(name: string): Promise<HWMLease | undefined>;

  /**
   * Replaces the lease, or removes it for undefined, in one step and only if the current one has `expectedToken`, which
   * is undefined where there should be none. Tells whether it did.
   */
  setLease?(name: string, lease: HWMLease | undefined, expectedToken: string | undefined): Promise<boolean>;

  /** A stream's record. A store without records works, and loses only the checks that need one. */
  getRecord?(name: string): Promise<HWMRecord | undefined>;

  /** Replaces or removes the record, as `setLease` does the lease. */
  setRecord?(name: string, record: HWMRecord | undefined, expectedToken: string | undefined): Promise<boolean>;
}

export const isStore: Rule = is.objectWith('a store, such as new FileHWMStore({ path })', 'get', 'set', 'history');

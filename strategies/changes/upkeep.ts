import type { LossFacts } from '../../src/changes/history-lost.js';
import type { TargetLoss } from '../../src/changes/target-loss.js';
import type { HWM } from '../../src/hwm/hwm.js';
import type { MarkLease } from './lease.js';
import type { MarkOwner } from './mark-owner.js';
import type { SchedulerHandle } from './scheduler.js';

/** What a runner has found, before it saves a mark that would hide that. */
export interface SourceNews {
  readonly saved: HWM | undefined;
  /** Of the collection that has the source's name now. */
  readonly identity: string | undefined;
  readonly loss?: LossFacts['cause'];
  /** Whether the mark is about to begin anew. */
  readonly begins?: boolean;
}

/** A job's work on a stream that only the mark's owner may do. The runner calls it between windows, under the lease. */
export interface Upkeep {
  /** Set if the caller holds the lease already. */
  readonly lease?: MarkLease | undefined;
  /** Makes the runner drop its position, and call `perform`. */
  readonly isDue: boolean;
  /** Comes before each loading of the mark, and may save another. */
  perform(owner: MarkOwner): Promise<void>;
  /** Comes after each saved window, once the first copy is complete. */
  afterWindow(owner: MarkOwner, hasCaughtUp: boolean): Promise<void>;
  /** Under `follow`: looks out for work, until the call that it gives. */
  watch(owner: MarkOwner): () => void;
  noteSource(owner: MarkOwner, news: SourceNews): Promise<void>;
  /** Comes before the mark moves on. True if `perform` will mend the loss, so that nobody is told to. */
  noteLoss(owner: MarkOwner, loss: TargetLoss): Promise<boolean>;
  /** Whether `perform` will mend what has failed the runner. */
  mends(error: unknown): boolean;
}

/** By the handle that a job gives to a stream's runner. A program's runner has none. */
export const upkeeps = new WeakMap<SchedulerHandle, Upkeep>();

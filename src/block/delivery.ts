import type { Source } from '../mongodb/source.js';
import { newRunId } from '../support/run-id.js';

/** One saving of a mark. */
export interface Revision {
  readonly revision: number;
  readonly modifiedAt: Date;
  readonly runId?: string;
}

/** What a block needs of a store. */
export interface MarkHistory {
  history(name: string): Promise<readonly Revision[]>;
}

/** An output that has work to do on either side of the saving of a mark. If the first call throws, the mark stays. */
export interface Participant {
  beforeSave(): Promise<void>;
  afterSave(): Promise<void>;
}

/** A run that is `over` has succeeded, or is one of which nothing is known. */
export type Fate = 'running' | 'failed' | 'over';

/** Told how a run has ended. While this process still writes for it, `isLast` is false and another call follows. */
export type Settle = (fate: Exclude<Fate, 'running'>, isLast: boolean) => Promise<void>;

/** A distributed run that saves no mark, as a worker's outputs see it. */
export interface UnmarkedRun {
  /** The same for every run of one job. */
  readonly jobKey: string;
  /** Hexadecimal, and another for each worker. */
  readonly workerId: string;
  /** Of any run of this job that has begun. */
  fateOf(runId: string): Promise<Fate>;
  /** Comes before a write, and throws if the run has ended. One `settle` is kept for each key. */
  enlist(key: string, settle: Settle): Promise<void>;
}

/** One window of a mark that is to be saved. */
export interface Delivery {
  /** The same for every run of one mark. Undefined for a distributed run that saves none. */
  readonly markKey: string | undefined;
  /** Whether another process saves the mark, so that no participant here is told. */
  readonly isRemote?: boolean;
  /** Whether this process has saved the mark. A frame can still be written then. */
  readonly isSaved?: boolean;
  /** Set in place of `markKey`. */
  readonly unmarked?: UnmarkedRun;
  /** Saved with the mark, so that a later run can tell whether this one got that far. */
  readonly runId: string;
  history(): Promise<readonly Revision[]>;
  /** A name for the next file, which starts with `runId`. */
  nextPart(): string;
  /** False if a participant has joined under that key before. */
  join(key: string, participant: Participant): boolean;
}

/** One window of one mark. It calls the outputs that joined it before and after the mark is saved. */
export class MarkDelivery implements Delivery {
  readonly runId = newRunId();
  readonly markKey: string;
  isSaved = false;
  private readonly participants = new Map<string, Participant>();
  private parts = 0;

  constructor(
    private readonly store: MarkHistory,
    private readonly request: { readonly name: string; readonly source: Source },
  ) {
    this.markKey = JSON.stringify([request.name, request.source.connection.database, request.source.collection]);
  }

  history(): Promise<readonly Revision[]> {
    return this.store.history(this.request.name);
  }

  nextPart(): string {
    return `${this.runId}-${this.parts++}`;
  }

  join(key: string, participant: Participant): boolean {
    if (this.participants.has(key)) return false;
    this.participants.set(key, participant);
    return true;
  }

  async around(save: (runId: string) => Promise<void>): Promise<void> {
    for (const { beforeSave } of this.participants.values()) await beforeSave();
    await save(this.runId);
    this.isSaved = true;
    for (const { afterSave } of this.participants.values()) await afterSave();
  }
}

import type { HWMStore } from '../../hwm-store/store.js';
import { StreamRecord } from '../../hwm-store/stream-record.js';
import type { IdKey } from '../../src/bson/ids.js';
import type { ChangeRequest } from '../../src/changes/request.js';
import { unstampedSample } from '../../src/changes/row-sample.js';
import { SourceHistory } from '../../src/changes/source-history.js';
import { inspectSource } from '../../src/changes/source-info.js';
import type { TargetNote } from '../../src/changes/state.js';
import { sampleKeyOf } from '../../src/changes/target-tracker.js';
import { newRunId } from '../../src/support/run-id.js';
import type { MarkLease } from './lease.js';
import type { SchedulerHandle } from './scheduler.js';
import { StoredPosition } from './stored-position.js';
import { Witnesses } from './witnesses.js';

/** A place in the change stream that has been taken, and is not the mark's yet. */
export interface NewPosition {
  readonly identity: string | undefined;
  /** Those of the mark that it is to replace. */
  readonly targets: readonly TargetNote[];
  /** Saves the mark of a target that was made equal since. `sampleIds` name a few of its rows, to witness for it. */
  saveEqual(target: TargetNote, sampleIds: readonly IdKey[]): Promise<void>;
  /** Saves the mark of a first copy, which the runner then makes. */
  saveCopy(target: TargetNote): Promise<void>;
}

/** What a runner that holds the lease lends to its job's `Upkeep`. */
export class MarkOwner {
  readonly record: StreamRecord;
  /** Set when the mark has been replaced, until the runner has given them to a window, which renews the witnesses. */
  sampleIds: readonly IdKey[] | undefined;

  constructor(
    readonly store: HWMStore,
    readonly request: ChangeRequest,
    readonly lease: MarkLease,
    readonly handle: SchedulerHandle,
    readonly signal: AbortSignal | undefined,
    /** Throws if another runner has taken the mark over. */
    readonly confirm: () => Promise<void>,
  ) {
    this.record = new StreamRecord(store, request.name);
  }

  /** Work that reads a whole source takes none of the turns of windows, so that other streams do not wait for it. */
  async apart<Result>(work: () => Promise<Result>): Promise<Result> {
    const { handle } = this;
    handle.leaveTurn();
    const release = await handle.scheduler.fullPasses.acquire(false, this.signal);
    return work().finally(release);
  }

  /** Has the next window ask a target for the rows of this sample, since a loss has left it without witnesses. */
  async adoptSample(target: TargetNote, sample: string): Promise<void> {
    const witnesses = new Witnesses(this.record, this.handle.scheduler.clock, 0);
    const stored = new StoredPosition(this.store, this.request, witnesses);
    const mark = await stored.load();
    if (!mark || mark.copy) return;
    const targets = mark.targets.map((note) =>
      note.key === target.key ? { ...note, identity: target.identity } : note,
    );
    witnesses.values.set(sampleKeyOf(target), sample);
    await this.confirm();
    await stored.save({ ...mark, targets }, newRunId());
    await witnesses.close();
    this.sampleIds = [];
  }

  /** Whatever is read after this call sees every change up to the position. */
  async takePosition(): Promise<NewPosition> {
    const { request, signal } = this;
    const { source, schemaHash } = request;
    const witnesses = new Witnesses(this.record, this.handle.scheduler.clock, 0);
    const stored = new StoredPosition(this.store, request, witnesses);
    const [old, info] = await Promise.all([stored.load({ isQuiet: true }), inspectSource(source)]);
    const { now: time, identity } = info;
    const fresh = new Map<string, string>();
    const history = new SourceHistory(source, fresh, signal);
    history.noteElection(info);
    if (identity !== undefined) await history.findEvent(info);

    const save = async (target: TargetNote, sampleIds: readonly IdKey[] | undefined): Promise<void> => {
      const copy = sampleIds ? undefined : { from: undefined, done: 0 };
      await this.confirm();
      await witnesses.clear();
      for (const [key, value] of fresh) witnesses.values.set(key, value);
      if (sampleIds?.length) witnesses.values.set(sampleKeyOf(target), unstampedSample(sampleIds, time.toString()));
      await stored.save({ time, token: undefined, identity, copy, schemaHash, targets: [target] }, newRunId());
      await witnesses.close();
      this.sampleIds = sampleIds ?? [];
    };
    return { identity, targets: old?.targets ?? [], saveEqual: save, saveCopy: (target) => save(target, undefined) };
  }
}

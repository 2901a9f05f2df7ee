import { StreamRecord } from '../../hwm-store/stream-record.js';
import type { IdKey } from '../../src/bson/ids.js';
import { ChangeFeed, type ChangedIds } from '../../src/changes/feed.js';
import { describeLoss, HistoryLost, lossOf, remedyFor, replaced } from '../../src/changes/history-lost.js';
import { later } from '../../src/changes/position.js';
import { repairStep } from '../../src/changes/remedies.js';
import { adoptEvent, SourceHistory } from '../../src/changes/source-history.js';
import { inspectSource, type SourceInfo } from '../../src/changes/source-info.js';
import type { TargetLoss } from '../../src/changes/target-loss.js';
import { TargetTracker } from '../../src/changes/target-tracker.js';
import { ChangeWindow, type WindowFacts } from '../../src/changes/window.js';
import { abortable, pause } from '../../src/support/abort.js';
import { HWMError } from '../../src/support/errors.js';
import { newRunId } from '../../src/support/run-id.js';
import { CopyWindows, type CopySettings, type CopyWindow } from './copy-windows.js';
import type { MarkProgress } from './progress.js';
import type { FollowerState, SchedulerHandle } from './scheduler.js';
import { StoredPosition, type ChangeMark } from './stored-position.js';
import type { SourceNews } from './upkeep.js';
import { Witnesses } from './witnesses.js';

/** A window, and how to note that it has been delivered. */
export interface PendingWindow {
  readonly window: ChangeWindow;
  save(runId: string): Promise<void>;
}

export interface RunSettings extends CopySettings {
  /** Ends any waiting. */
  readonly signal: AbortSignal | undefined;
  readonly handle: SchedulerHandle;
  /** The `lastEvent` of the runner's last attempt. The store may have been away then, or restored since. */
  readonly lastEvent: string | undefined;
  /** A job's `Upkeep`, for this runner. */
  readonly upkeep?: {
    isDue(): boolean;
    noteSource(news: SourceNews): Promise<void>;
    noteLoss(loss: TargetLoss): Promise<boolean>;
  };
  /** Rows that the target has, by which the first window gives it witnesses. */
  readonly sampleIds?: readonly IdKey[] | undefined;
}

/** An idle follower asks this often whether its position is due. */
const IDLE_CHECK_MS = 1000;
/** Keeps the idle saves of all followers to about 100 a second, however short the oplog is. */
const IDLE_SAVE_MS_PER_FOLLOWER = 10;
/** A store that is away does not hold up a stop for longer. */
const LAST_SAVE_MS = 5000;
const SOURCE_POLL_MS = 1000;
const MAX_PAUSE_MS = 50;

/** Chooses the windows of a change mark, from its stored position on. */
export class ChangeRun {
  private readonly stored: StoredPosition;
  private readonly witnesses: Witnesses;
  private readonly history: SourceHistory;
  private readonly progress: MarkProgress | undefined;
  private readonly closing = new AbortController();
  private measuring: Promise<void> | undefined;
  private source!: SourceInfo;
  /** Where the last window ends, whether or not it has been saved. */
  private mark!: ChangeMark;
  private last: ChangeWindow | undefined;
  /** Undefined while the source does not exist. */
  private feed: ChangeFeed | undefined;
  private copyWindows: CopyWindows | undefined;
  /** The next window of the first copy, while one of changes goes before it. */
  private nextCopy: CopyWindow | undefined;
  /** Set if `last` is a window of the first copy, whose end `mark` does not have yet. */
  private lastCopy: CopyWindow | undefined;
  private owesChanges = false;
  hasCaughtUp = false;
  private intervalMs: number;

  constructor(private readonly settings: RunSettings) {
    this.intervalMs = settings.intervalMs;
    const { store, request, handle } = settings;
    this.progress = handle.progress;
    const { clock, witnessIntervalMs } = handle.scheduler;
    this.witnesses = new Witnesses(new StreamRecord(store, request.name), clock, witnessIntervalMs);
    this.stored = new StoredPosition(store, request, this.witnesses);
    this.history = new SourceHistory(request.source, this.witnesses.values, settings.signal);
  }

  get state(): FollowerState {
    return !this.feed ? 'waitingForSource' : this.mark.copy ? 'copying' : 'following';
  }

  /** Whether the latest window has anything in it. */
  get hasContent(): boolean {
    return this.last?.isEmpty === false;
  }

  /** The witness of the last change that a target may have. */
  get lastEvent(): string | undefined {
    return this.history.lastEvent;
  }

  /** The first window comes at once, and may be empty. */
  async first(): Promise<PendingWindow> {
    await this.takeTurn('changes');
    const [mark, source] = await Promise.all([this.stored.load(), inspectSource(this.settings.request.source)]);
    this.source = source;
    this.progress?.noteSource(this.settings.request.source, source);
    this.progress?.noteStored(mark, this.stored.latest?.modifiedAt);
    adoptEvent(this.witnesses.values, this.settings.lastEvent);
    if (mark) this.mark = mark;
    if (mark?.identity === undefined) await this.begin(mark !== undefined || this.settings.start === 'snapshot');
    else await this.resume(mark.identity).catch((error) => this.startOver(error));
    this.announceCopy();
    return (await this.next())!;
  }

  /** The first window of a copy may wait long for its turn. */
  private announceCopy(): void {
    const { handle } = this.settings;
    if (this.state === 'copying' && handle.state !== 'retrying') handle.enter('copying');
  }

  /** Undefined when a `run` has caught up. An empty window only moves the position. */
  async next(): Promise<PendingWindow | undefined> {
    if (this.last) this.mark = { ...this.mark, targets: this.last.facts.targets.merged() };
    if (this.lastCopy) this.mark = { ...this.mark, copy: await this.lastCopy.rest() };
    this.lastCopy = undefined;
    for (;;) {
      try {
        return await this.choose();
      } catch (error) {
        await this.startOver(error);
      }
    }
  }

  /** The error that the next run would give, if the source has gone while a window was being read. */
  async faultOfSource(): Promise<HWMError | undefined> {
    const { request, onHistoryLost } = this.settings;
    if (onHistoryLost !== 'error' || this.mark.identity === undefined) return undefined;
    const identity = await request.source.identify();
    if (identity === this.mark.identity) return undefined;
    return this.errorFor(await lossOf(request.source, this.mark.identity, { ...this.source, identity }));
  }

  async close(): Promise<void> {
    this.closing.abort();
    await Promise.all([this.stopReading(), this.measuring]);
    if (!this.last || this.settings.mode === 'preview') return;
    // A window whose mark was not saved may have been written, and a restore of the source would undo it unnoticed.
    await this.witnesses.amend((values) => adoptEvent(values, this.lastEvent)).catch(() => {});
  }

  private async stopReading(): Promise<void> {
    this.progress?.noteFeed(undefined);
    await Promise.all([this.feed?.close(), this.copyWindows?.close(), this.witnesses.close()]);
    this.feed = this.copyWindows = this.nextCopy = undefined;
  }

  private async choose(): Promise<PendingWindow | undefined> {
    const { mode, signal, request, handle, namesInterval, upkeep } = this.settings;
    const { scheduler } = handle;
    const { clock } = scheduler;
    if (!this.feed) {
      if (!this.last) return this.windowOf({});
      if (mode !== 'follow') return undefined;
      while ((await request.source.identify()) === undefined) {
        if (upkeep?.isDue()) return this.windowOf({});
        handle.leaveTurn();
        await pause(SOURCE_POLL_MS, signal, clock);
        await this.takeTurn('changes');
      }
      this.source = await inspectSource(request.source);
      await this.begin(true);
      this.announceCopy();
      return this.choose();
    }
    const { feed } = this;
    if (this.mark.copy) return this.copyWindow(feed);
    if (mode !== 'follow' && this.hasCaughtUp) return undefined;
    if (!namesInterval) this.intervalMs = this.last?.facts.targets.intervalMs ?? this.intervalMs;
    const { intervalMs } = this;
    const idleMs = this.idleTimer(feed);
    let slot: number | undefined;
    try {
      await this.untilDue(feed, () => {
        if (feed.isFull) return 0;
        if (mode !== 'follow') return feed.reachesGoal ? 0 : Infinity;
        if (!this.last || feed.hasGap || upkeep?.isDue()) return 0;
        if (feed.firstAt === undefined) return idleMs();
        const waitMs = feed.firstAt + intervalMs - clock.now();
        return waitMs > 0 ? waitMs : (slot ??= scheduler.nextSlot(intervalMs)) - clock.now();
      });
    } catch (error) {
      const isStop = signal?.aborted && error === signal.reason && !request.source.settings.signal?.aborted;
      const last = isStop && this.last ? await this.lastWindow(feed) : undefined;
      if (last) return last;
      throw error;
    }
    while (feed.hasGap) await this.checkSource();
    return this.changeWindow(feed.take());
  }

  /** Gives the time that a follower without changes may wait, before it asks again or saves its position. */
  private idleTimer(feed: ChangeFeed): () => number {
    const { clock, reading } = this.settings.handle.scheduler;
    const gauge = reading.gaugeFor(feed.source);
    const since = clock.now();
    // Followers that began together must not all save in the same second.
    const share = 1 - Math.random() / 4;
    return () => {
      const idleMs = clock.now() - since;
      if (idleMs >= IDLE_CHECK_MS / 2 && feed.isLive) {
        const { operationTime } = feed.moment!;
        const measuring = gauge.measure(feed.source, operationTime, this.source.isRouter, this.closing.signal);
        this.measuring = measuring ?? this.measuring;
      }
      const intervalMs = Math.max(gauge.saveIntervalMs, reading.followers * IDLE_SAVE_MS_PER_FOLLOWER);
      // Those that are due at about the same time save together, which a store can do in one request.
      const dueAt = since + intervalMs * share;
      return Math.min(dueAt - (dueAt % (intervalMs / 16)) - clock.now(), IDLE_CHECK_MS);
    };
  }

  /** At a follower's signal: gives the changes that were waiting for their interval, or else saves the position. */
  private async lastWindow(feed: ChangeFeed): Promise<PendingWindow | undefined> {
    // A backlog, and whatever needs a source that may be away, is left to the next run.
    const canTake = (): boolean => feed.isLive && !feed.hasGap;
    if (feed.isFull || !canTake()) return undefined;
    if (feed.firstAt !== undefined) {
      await this.takeTurn('changes', this.closing.signal);
      return canTake() ? this.changeWindow(feed.take()) : undefined;
    }
    const pending = this.changeWindow(feed.take());
    const deadline = AbortSignal.timeout(LAST_SAVE_MS);
    const save = async (): Promise<void> => {
      await this.takeTurn('changes', deadline);
      await this.settings.confirm();
      await pending.save(newRunId());
    };
    // The stored position is older, and no less true.
    await abortable(save(), deadline).catch(() => {});
    return undefined;
  }

  /** The ids stay in the feed until the turn has come, where they count towards the limit of all feeds. */
  private async untilDue(feed: ChangeFeed, waitMs: () => number): Promise<void> {
    const { handle, signal } = this.settings;
    handle.leaveTurn();
    await feed.until(waitMs, signal);
    await this.takeTurn(this.mark.copy ? 'copy' : 'changes');
  }

  private async takeTurn(work: 'copy' | 'changes', signal = this.settings.signal): Promise<void> {
    const { handle, request, leaseMs } = this.settings;
    await handle.takeTurn(work, {
      mark: request.name,
      logger: request.source.connection.logger,
      warnAfterMs: leaseMs,
      signal,
    });
  }

  /** Changes are taken between its windows, so that a long copy does not outlive the oplog. */
  private async copyWindow(feed: ChangeFeed): Promise<PendingWindow> {
    await this.untilDue(feed, () => 0);
    this.copyWindows ??= new CopyWindows(this.settings);
    const copy = (this.nextCopy ??= await this.copyWindows.next(this.mark, this.stored.latest?.revision));
    await feed.until(() => 0, this.settings.signal);
    while (feed.hasGap) await this.checkSource();
    if (feed.firstAt === undefined) this.moveTo(feed.take());
    else if (this.owesChanges) return this.changeWindow(feed.take());
    this.owesChanges = true;
    [this.lastCopy, this.nextCopy] = [copy, undefined];
    const isCopyUnfinished = async (): Promise<boolean> => (await copy.rest()) !== undefined;
    const { window } = this.windowOf({ ...copy.content, isCopyUnfinished }, copy.beginsCopy);
    const save = async (runId: string): Promise<void> => {
      const mark = { ...this.mark, copy: await copy.rest(), targets: window.facts.targets.merged() };
      await this.saveWindow((this.mark = mark), runId);
      await copy.onSaved?.(this.stored.latest!.revision);
    };
    return { window, save };
  }

  private changeWindow(changed: ChangedIds): PendingWindow {
    const after = this.mark.time;
    this.progress?.noteTaken(changed);
    this.moveTo(changed);
    this.owesChanges = changed.isFull;
    return this.windowOf({ ids: changed.ids, times: { after, upTo: changed.position.time } });
  }

  private moveTo({ position: { time, token }, lastEventAt, reachesGoal, isFull }: ChangedIds): void {
    if (lastEventAt) this.history.noteEvent(lastEventAt, this.source);
    this.mark = { ...this.mark, time, token };
    // A shared cursor, which only followers use, knows of no goal.
    const isLevel = this.settings.mode === 'follow' && !isFull && !time.lessThan(this.source.now);
    // What changes during a first copy is taken before the run ends, as far as it has been gathered.
    this.hasCaughtUp = (reachesGoal || isLevel) && !this.mark.copy;
  }

  private windowOf(
    content: Partial<Pick<WindowFacts, 'ids' | 'ranges' | 'scan' | 'isIndexed' | 'times' | 'isCopyUnfinished'>>,
    beginsCopy: boolean = false,
  ): PendingWindow {
    const { mark, feed } = this;
    const { request, confirm } = this.settings;
    const { source, name } = request;
    if (feed?.moment) {
      const operationTime = later(feed.moment.operationTime, source.seen!.operationTime);
      const isNewer = feed.moment.clusterTime.clusterTime.greaterThan(source.seen!.clusterTime.clusterTime);
      source.seen = { operationTime, clusterTime: (isNewer ? feed.moment : source.seen!).clusterTime };
    }
    const targets = new TargetTracker(name, source.connection.logger, mark.targets, beginsCopy, {
      witnesses: this.witnesses.values,
      runner: this.settings.handle,
      readerHash: request.queryHash + request.schemaHash,
      restoreOfStore: () => this.stored.restoreOfStore(),
      noteLoss: this.settings.upkeep?.noteLoss,
    });
    if (!this.last) for (const id of this.settings.sampleIds ?? []) targets.copiedIds.add(id);
    const { collation } = this.source;
    this.last = new ChangeWindow({
      source,
      collation,
      copiedSince: content.ranges && mark.time,
      ids: new Set(),
      ranges: [],
      isCopyUnfinished: async () => mark.copy !== undefined,
      ...content,
      targets,
      confirm,
    });
    return { window: this.last, save: (runId) => this.saveWindow({ ...mark, targets: targets.merged() }, runId) };
  }

  private async save(mark: ChangeMark, runId: string): Promise<void> {
    await this.stored.save(mark, runId);
    this.progress?.noteStored(mark, this.stored.latest!.modifiedAt);
  }

  private async saveWindow(mark: ChangeMark, runId: string): Promise<void> {
    await this.save(mark, runId);
    this.progress?.noteDelivered();
  }

  /** Saved before any row is written: a kill may leave rows behind, and their deletes must not be missed. */
  private async begin(copies: boolean): Promise<void> {
    const { now: time, identity } = this.source;
    const { request, mode, confirm } = this.settings;
    if (identity === undefined && this.mark && this.mark.identity === undefined) return;
    const copy = copies || identity === undefined ? { from: undefined, done: 0 } : undefined;
    const targets = this.mark?.targets ?? [];
    this.mark = { time, token: undefined, identity, copy, schemaHash: request.schemaHash, targets };
    this.owesChanges = false;
    if (mode !== 'preview') {
      await confirm();
      await this.noteSource({ begins: true });
      await this.witnesses.clear();
      this.history.noteElection(this.source);
      if (identity !== undefined) await this.findWitness();
      await this.save(this.mark, newRunId());
    }
    if (identity !== undefined) this.listen();
  }

  private async resume(identity: string): Promise<void> {
    await this.history.check(identity, this.source);
    await Promise.all([this.findWitness(), this.noteSource({})]);
    this.listen();
  }

  private async noteSource(news: Pick<SourceNews, 'loss' | 'begins'>): Promise<void> {
    await this.settings.upkeep?.noteSource({ saved: this.stored.latest, identity: this.source.identity, ...news });
  }

  private async findWitness(): Promise<void> {
    if (this.witnesses.areKept && this.settings.mode !== 'preview') await this.history.findEvent(this.source);
  }

  /** To be called before the events after a gap are taken, which would replace the witness. */
  private async checkSource(): Promise<void> {
    if (this.feed) this.feed.hasGap = false;
    this.source = await inspectSource(this.settings.request.source);
    await this.history.check(this.mark.identity!, this.source);
  }

  private listen(): void {
    const { request, maxChanges, intervalMs, mode, handle } = this.settings;
    const pauseMs = mode === 'follow' ? Math.min(intervalMs / 4, MAX_PAUSE_MS) : MAX_PAUSE_MS;
    const { now: goal, isRouter } = this.source;
    const settings = { maxChanges, goal, isRouter, pauseMs };
    this.feed = new ChangeFeed(request.source, this.mark, settings, handle.scheduler.reading);
    this.progress?.noteFeed(this.feed);
  }

  /** Throws unless the fault is a loss of history, after which everything is to be copied again. */
  private async startOver(fault: unknown): Promise<void> {
    if (!(fault instanceof HistoryLost)) throw fault;
    const { name, source } = this.settings.request;
    const loss = await this.rootOf(fault);
    await this.noteSource({ loss: loss.facts.cause });
    if (this.settings.onHistoryLost === 'error') throw this.errorFor(loss);
    const { cause, newName } = loss.facts;
    const when = cause === 'dropped' || cause === 'renamed' ? ' once a collection has that name' : '';
    const { targets } = this.mark;
    source.connection.logger.warn(
      (audience) =>
        `${describeLoss(loss, name, source.collection)}. Everything is copied again${when}. ` +
        (newName === undefined
          ? `Rows that were deleted in the gap remain in the target until ${repairStep(audience, name, targets)}.`
          : remedyFor(loss, name, targets, audience)),
      'historyLost',
      { mark: name, source: source.collection, ...loss.facts },
    );
    await this.stopReading();
    await this.takeTurn('changes');
    this.source = await inspectSource(source);
    await this.begin(true);
  }

  /** The change stream tells only of the first thing that it meets. What has happened since may need another remedy. */
  private async rootOf(loss: HistoryLost): Promise<HistoryLost> {
    const { cause } = loss.facts;
    if (cause !== 'oplog' && cause !== 'renamed') return loss;
    try {
      await this.checkSource();
    } catch (error) {
      if (!(error instanceof HistoryLost)) throw error;
      return cause === 'renamed' && error.facts.cause === 'replaced' ? replaced('renamed and replaced') : error;
    }
    return cause === 'renamed' ? replaced('renamed, and renamed back') : loss;
  }

  private errorFor(loss: HistoryLost): HWMError {
    const { name, source } = this.settings.request;
    const { targets } = this.mark;
    return new HWMError(
      (audience) =>
        `${describeLoss(loss, name, source.collection)}. Nothing has been deleted from the target. ${remedyFor(loss, name, targets, audience)}`,
      { reason: 'historyLost', facts: { mark: name, source: source.collection, ...loss.facts }, cause: loss.cause },
    );
  }
}

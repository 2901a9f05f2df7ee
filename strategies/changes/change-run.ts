import { StreamRecord } from '../../hwm-store/stream-record.js';
import { ChangeFeed, type ChangedIds } from '../../src/changes/feed.js';
import { rangesFrom, type IdRange } from '../../src/changes/first-copy.js';
import { later } from '../../src/changes/position.js';
import type { ChangeRequest } from '../../src/changes/request.js';
import { inspectSource, type SourceInfo } from '../../src/changes/source-info.js';
import { HistoryLost } from '../../src/changes/subscriber.js';
import { TargetTracker } from '../../src/changes/target-tracker.js';
import { ChangeWindow, type WindowFacts } from '../../src/changes/window.js';
import { pause } from '../../src/support/abort.js';
import { HWMError } from '../../src/support/errors.js';
import { newRunId } from '../../src/support/run-id.js';
import { printable, quote } from '../../src/support/text.js';
import { repairCall, resetCall } from '../../src/support/wording.js';
import type { ChangeSettings } from './options.js';
import type { FollowerState, SchedulerHandle } from './scheduler.js';
import { StoredPosition, type ChangeMark } from './stored-position.js';
import { Witnesses } from './witnesses.js';

/** A window, and how to note that it has been delivered. */
export interface PendingWindow {
  readonly window: ChangeWindow;
  save(runId: string): Promise<void>;
}

export interface RunSettings extends ChangeSettings {
  readonly request: ChangeRequest;
  /** `run` ends at the moment of its call, and `follow` does not end. A preview saves nothing. */
  readonly mode: 'run' | 'follow' | 'preview';
  /** Ends any waiting. */
  readonly signal: AbortSignal | undefined;
  readonly handle: SchedulerHandle;
  confirm(): Promise<void>;
}

/** An idle collection's position is saved this often, so that it never leaves the oplog. */
const IDLE_SAVE_MS = 60_000;
const SOURCE_POLL_MS = 1000;
const MAX_PAUSE_MS = 50;

/** Chooses the windows of a change mark, from its stored position on. */
export class ChangeRun {
  private readonly stored: StoredPosition;
  private readonly witnesses: Witnesses;
  private source!: SourceInfo;
  /** Where the last window ends, whether or not it has been saved. */
  private mark!: ChangeMark;
  private last: ChangeWindow | undefined;
  /** Undefined while the source does not exist. */
  private feed: ChangeFeed | undefined;
  /** The next window of the first copy, which is looked up while the block deals with the last. */
  private ranges: Promise<IdRange[]> | undefined;
  private owesChanges = false;
  private hasCaughtUp = false;

  constructor(private readonly settings: RunSettings) {
    const { store, request, handle } = settings;
    const { clock, witnessIntervalMs } = handle.scheduler;
    this.witnesses = new Witnesses(new StreamRecord(store, request.name), clock, witnessIntervalMs);
    this.stored = new StoredPosition(store, request, this.witnesses);
  }

  get state(): FollowerState {
    return !this.feed ? 'waitingForSource' : this.mark.copy ? 'copying' : 'following';
  }

  /** Whether the latest window has anything in it. */
  get hasContent(): boolean {
    return this.last?.isEmpty === false;
  }

  /** The first window comes at once, and may be empty. */
  async first(): Promise<PendingWindow> {
    await this.takeTurn('changes');
    const [mark, source] = await Promise.all([this.stored.load(), inspectSource(this.settings.request.source)]);
    this.source = source;
    if (mark) this.mark = mark;
    if (mark?.identity === undefined) await this.begin(mark !== undefined || this.settings.start === 'snapshot');
    else if (mark.identity === source.identity) this.listen();
    else await this.startOver(lossOf(source));
    return (await this.next())!;
  }

  /** Undefined when a `run` has caught up. An empty window only moves the position. */
  async next(): Promise<PendingWindow | undefined> {
    if (this.last) this.mark = { ...this.mark, targets: this.last.facts.targets.merged() };
    for (;;) {
      try {
        return await this.choose();
      } catch (error) {
        if (!(error instanceof HistoryLost)) throw error;
        await this.startOver(error);
      }
    }
  }

  /** The error that the next run would give, if the source has gone while a window was being read. */
  async faultOfSource(): Promise<HWMError | undefined> {
    const { request, onHistoryLost } = this.settings;
    if (onHistoryLost !== 'error' || this.mark.identity === undefined) return undefined;
    const identity = await request.source.identify();
    return identity === this.mark.identity ? undefined : this.errorFor(lossOf({ ...this.source, identity }));
  }

  async close(): Promise<void> {
    await Promise.all([this.feed?.close(), this.ranges?.catch(() => {}), this.witnesses.close()]);
    this.feed = this.ranges = undefined;
  }

  private async choose(): Promise<PendingWindow | undefined> {
    const { mode, signal, request, handle, intervalMs } = this.settings;
    const { scheduler } = handle;
    const { clock } = scheduler;
    if (!this.feed) {
      if (!this.last) return this.windowOf({});
      if (mode !== 'follow') return undefined;
      while ((await request.source.identify()) === undefined) {
        handle.leaveTurn();
        await pause(SOURCE_POLL_MS, signal, clock);
        await this.takeTurn('changes');
      }
      this.source = await inspectSource(request.source);
      await this.begin(true);
      return this.choose();
    }
    const { feed } = this;
    if (this.mark.copy) return this.copyWindow(feed);
    if (mode !== 'follow' && this.hasCaughtUp) return undefined;
    // Followers that began together must not all save in the same second.
    const idleMs = IDLE_SAVE_MS * (1 - Math.random() / 4);
    const idleAt = clock.now() + (this.last ? idleMs : 0);
    let slot: number | undefined;
    await this.untilDue(feed, () => {
      if (feed.isFull) return 0;
      if (mode !== 'follow') return feed.reachesGoal ? 0 : Infinity;
      if (feed.firstAt === undefined || !this.last) return idleAt - clock.now();
      const waitMs = feed.firstAt + intervalMs - clock.now();
      return waitMs > 0 ? waitMs : (slot ??= scheduler.nextSlot(intervalMs)) - clock.now();
    });
    return this.changeWindow(feed.take());
  }

  /** The ids stay in the feed until the turn has come, where they count towards the limit of all feeds. */
  private async untilDue(feed: ChangeFeed, waitMs: () => number): Promise<void> {
    const { handle, signal } = this.settings;
    handle.leaveTurn();
    await feed.until(waitMs, signal);
    await this.takeTurn(this.mark.copy ? 'copy' : 'changes');
  }

  private async takeTurn(work: 'copy' | 'changes'): Promise<void> {
    const { handle, request, leaseMs, signal } = this.settings;
    await handle.takeTurn(work, {
      mark: request.name,
      logger: request.source.connection.logger,
      warnAfterMs: leaseMs,
      signal,
    });
  }

  /** Changes are taken between ranges, so that a long copy does not outlive the oplog. */
  private async copyWindow(feed: ChangeFeed): Promise<PendingWindow> {
    const { maxChanges, request, signal } = this.settings;
    const { from, done } = this.mark.copy!;
    await this.untilDue(feed, () => 0);
    const ranges = await (this.ranges ??= rangesFrom(request.source, from, maxChanges));
    await feed.until(() => 0, signal);
    if (feed.firstAt === undefined) this.moveTo(feed.take());
    else if (this.owesChanges) return this.changeWindow(feed.take());
    const { below } = ranges.at(-1)!;
    this.mark = { ...this.mark, copy: below === undefined ? undefined : { from: below, done: done + maxChanges } };
    this.owesChanges = true;
    const pending = this.windowOf({ ranges }, from === undefined);
    this.ranges = below === undefined ? undefined : rangesFrom(request.source, below, maxChanges);
    this.ranges?.catch(() => {});
    return pending;
  }

  private changeWindow(changed: ChangedIds): PendingWindow {
    const after = this.mark.time;
    this.moveTo(changed);
    this.owesChanges = changed.isFull;
    return this.windowOf({ ids: changed.ids, times: { after, upTo: changed.position.time } });
  }

  private moveTo({ position: { time, token }, reachesGoal }: ChangedIds): void {
    this.mark = { ...this.mark, time, token };
    // What changes during a first copy is taken before the run ends, as far as it has been gathered.
    this.hasCaughtUp = reachesGoal && !this.mark.copy;
  }

  private windowOf(
    content: Partial<Pick<WindowFacts, 'ids' | 'ranges' | 'times'>>,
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
    const targets = new TargetTracker(name, source.connection.logger, mark.targets, beginsCopy, this.witnesses.values);
    const { collation } = this.source;
    this.last = new ChangeWindow({ source, collation, ids: new Set(), ranges: [], ...content, targets, confirm });
    return { window: this.last, save: (runId) => this.stored.save({ ...mark, targets: targets.merged() }, runId) };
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
      await this.witnesses.clear();
      await this.stored.save(this.mark, newRunId());
    }
    if (identity !== undefined) this.listen();
  }

  private listen(): void {
    const { request, maxChanges, intervalMs, mode, handle } = this.settings;
    const pauseMs = mode === 'follow' ? Math.min(intervalMs / 4, MAX_PAUSE_MS) : MAX_PAUSE_MS;
    const { now: goal, isRouter } = this.source;
    const settings = { maxChanges, goal, isRouter, pauseMs };
    this.feed = new ChangeFeed(request.source, this.mark, settings, handle.scheduler.reading);
  }

  private async startOver(loss: HistoryLost): Promise<void> {
    const { name, source } = this.settings.request;
    if (this.settings.onHistoryLost === 'error') throw this.errorFor(loss);
    source.connection.logger.warn(
      (audience) =>
        `${this.factOf(loss)}. Everything is copied again. Rows that were deleted in the gap remain in the target until ${repairCall(audience)}.`,
      'historyLost',
      { mark: name, source: source.collection },
    );
    await this.close();
    await this.takeTurn('changes');
    this.source = await inspectSource(source);
    await this.begin(true);
  }

  private factOf(loss: HistoryLost): string {
    const { name, source } = this.settings.request;
    return `The mark ${quote(name)} cannot go on with the changes of ${printable(source.collection)}, because ${loss.message}`;
  }

  private errorFor(loss: HistoryLost): HWMError {
    const { name, source } = this.settings.request;
    return new HWMError(
      (audience) =>
        `${this.factOf(loss)}. Nothing has been deleted from the target. Copy everything again after ${resetCall(audience, name)}, or set onHistoryLost to "snapshot". Then ${repairCall(audience)} removes the rows that were deleted in the gap.`,
      { reason: 'historyLost', facts: { mark: name, source: source.collection }, cause: loss.cause },
    );
  }
}

/** For a source that is not the collection which the mark knows. Resharding makes a new one. */
export function lossOf({ identity, isRouter }: SourceInfo): HistoryLost {
  const change = isRouter ? 'replaced or resharded' : 'replaced';
  return new HistoryLost(`the collection was ${identity ? change : 'dropped or renamed'}`);
}

import type { RecordFields } from '../../hwm-store/stream-record.js';
import type { Connection } from '../../src/mongodb/connection.js';
import { TidemarkError } from '../../src/support/errors.js';
import { plural, quote } from '../../src/support/text.js';
import { MarkProgress } from '../../strategies/changes/progress.js';
import type { SchedulerHandle } from '../../strategies/changes/scheduler.js';
import type { Outcome, StreamStatus, StreamVerdict, WindowResult } from '../results.js';
import type { Stream, StreamEvent, StreamState } from '../stream.js';
import type { Lane } from '../supervisor.js';
import { CopyMeter } from './copy-meter.js';
import { plainFacts, type EventFacts, type JobEvent } from './events.js';
import { Rate } from './rate.js';
import { WINDOW_BOUNDS_MS, type Activity, type StreamView } from './view.js';

const PHRASES: Record<Activity, string> = {
  idle: 'waits for its next run',
  starting: 'is starting',
  waitingForSource: 'waits for its collection to exist',
  copying: 'is copying',
  following: 'is following changes',
  resyncing: 'is being resynced',
  standby: 'stands by',
  retrying: 'is held up',
  failed: 'has failed',
  done: 'is done',
  stopped: 'has stopped',
};

const NOT_READY: readonly Activity[] = ['starting', 'retrying', 'failed', 'stopped'];

interface Fault {
  readonly activity: 'retrying' | 'failed';
  readonly reason: string;
  readonly message: string;
  readonly at: Date;
}

/** What one stream has done in one call of `run` or `follow`, over all its attempts. */
export class StreamMonitor {
  readonly progress = new MarkProgress(() => this.recover());
  /** Set by the sampler. */
  runner: StreamStatus['runner'] = null;
  /** Set while it copies. */
  copy: CopyMeter | undefined;
  private state: StreamState;
  /** It stays through the next attempts, until one has delivered what was owed. */
  private fault: Fault | undefined;
  private activity: Activity;
  private activitySince = new Date();
  /** Without a change mark: when the run began that has yet to succeed, and when the last one ended. */
  private dueAt: number | undefined;
  private ranAt: Date | undefined;
  /** What the stored mark said of the first copy when it was last looked at. */
  private copied = 0;
  private readonly counts = { rows: 0, rowsInHand: 0, deleted: 0, rescuedRows: 0 };
  private readonly rate = new Rate();
  private readonly errors: Record<string, number> = {};
  private readonly windows = { count: 0, totalMs: 0, buckets: WINDOW_BOUNDS_MS.map(() => 0) };

  constructor(
    readonly stream: Stream,
    private readonly emit: (event: JobEvent) => void,
    private readonly lane: Lane,
  ) {
    this.state = this.activity = lane === 'followed' ? 'starting' : 'idle';
  }

  get hasStarted(): boolean {
    return this.activity !== 'starting' && (this.activity !== 'idle' || this.ranAt !== undefined);
  }

  /** Before each attempt. */
  attach(handle: SchedulerHandle): void {
    handle.progress = this.progress;
    handle.onFault = (error) => this.noteFault('retrying', error);
  }

  note(event: StreamEvent): void {
    if (event.type === 'state') return this.enter(event.state);
    if (event.type === 'window') return this.noteWindow(event.result, event.durationMs);
    // The rows of a window that keeps failing are read again and again, and arrive nowhere.
    if (!this.fault) this.rate.add(Math.max(0, event.rows - this.counts.rowsInHand));
    this.counts.rowsInHand = event.rows;
    if (this.stream.kind === 'changes') return this.measureCopy();
    this.copy?.reach(event.rows);
    if (this.copy) this.copy.total = event.estimatedTotal;
  }

  /** After each attempt. */
  end(outcome: Outcome<object>): void {
    if (outcome.ok) return this.stop();
    const { error } = outcome;
    if (error.message !== this.fault?.message || this.fault.activity !== 'failed') {
      const facts = { type: 'failed', reason: error.reason, facts: plainFacts(error.facts) } as const;
      this.say('error', `failed: ${error.message}`, facts);
    }
    this.noteFault('failed', error);
  }

  /** It will not run again. */
  stop(): void {
    if (this.fault?.activity === 'retrying') this.fault = undefined;
    if (this.state !== 'done' || this.lane === 'repeated') this.enter('stopped');
  }

  noteVerdict({ state, repaired }: StreamVerdict): void {
    const wrong = this.stream.record.known.verified?.wrong;
    if (wrong === undefined || (state !== 'equal' && state !== 'different')) return;
    const facts = { type: 'verified', wrong, repaired: repaired ?? 0 } as const;
    this.say('info', `was verified, and has ${plural(wrong, 'wrong row')}.`, facts);
  }

  view(oplogSpans: ReadonlyMap<Connection, number | undefined>): StreamView {
    const { stream, activity, fault, progress, windows } = this;
    const record = stream.record.known;
    const { rescued, verified } = record;
    const { lagMs } = this;
    const problem = this.problemIn(record);
    this.measureCopy();
    return {
      name: stream.name,
      ok: problem === null,
      kind: stream.kind,
      state: this.statusState(record, lagMs),
      savedAt: (stream.kind === 'field' ? this.ranAt : progress.savedAt) ?? null,
      lagMs,
      copy: this.copy?.view ?? null,
      runner: this.runner,
      oplogLeftMs: this.oplogLeftMs(progress.source && oplogSpans.get(progress.source.connection)),
      rescued: rescued ? { rows: rescued.rows, paths: {}, since: new Date(rescued.since) } : null,
      problem,
      notes: [],
      activity,
      activitySince: this.activitySince,
      isReady: !NOT_READY.includes(activity),
      ...this.counts,
      rowsPerSecond: fault ? 0 : this.rate.perSecond,
      errors: { ...this.errors },
      error: fault ? { reason: fault.reason, at: fault.at } : null,
      windows: { ...windows, buckets: [...windows.buckets] },
      verified: verified?.at ? { at: new Date(verified.at), wrong: verified.wrong ?? 0 } : null,
    };
  }

  private get lagMs(): number | null {
    const { activity } = this;
    if (activity === 'standby' || activity === 'stopped') return null;
    if (this.stream.kind !== 'changes') return this.dueAt === undefined ? 0 : Date.now() - this.dueAt;
    if (activity === 'idle' || activity === 'done') return null;
    return activity === 'waitingForSource' ? 0 : this.progress.lagMs;
  }

  private oplogLeftMs(spanMs: number | undefined): number | null {
    const { mark, sourceNow } = this.progress;
    if (spanMs === undefined || mark?.identity === undefined || this.activity === 'standby') return null;
    if (this.fault?.reason === 'historyLost') return 0;
    return Math.max(0, Math.round(spanMs - Math.max(0, sourceNow - mark.time.t * 1000)));
  }

  /** An error's message may quote a row, so only its reason is given. */
  private problemIn({ suspect, oldValues }: RecordFields): string | null {
    const { fault } = this;
    if (fault)
      return `It ${PHRASES[fault.activity]} since ${fault.at.toISOString()}: ${fault.reason}. The log says more.`;
    const doubt = suspect ?? (oldValues && { at: oldValues.at, reason: 'fieldsChanged' });
    return doubt ? `Its target is in doubt since ${doubt.at}: ${doubt.reason}. tidemark status says more.` : null;
  }

  private statusState({ suspect, oldValues }: RecordFields, lagMs: number | null): StreamStatus['state'] {
    const { activity, fault, stream, progress } = this;
    if (fault?.activity === 'failed') return fault.reason === 'historyLost' ? 'lost' : 'failed';
    if (suspect ?? oldValues) return 'suspect';
    if (stream.kind === 'snapshot') return 'noMark';
    if (activity === 'waitingForSource') return 'noSource';
    if (lagMs === null || activity === 'starting') return 'unknown';
    if (progress.mark?.copy) return 'copying';
    return lagMs === 0 ? 'current' : 'behind';
  }

  enter(state: StreamState): void {
    // The attempt's outcome, or the next retry, says what became of it.
    if (state === 'failed') return;
    if (this.state === 'standby' || this.state === 'waitingForSource') this.progress.noteReturn();
    this.state = state;
    if (state === 'standby' || state === 'done') {
      this.fault = undefined;
      this.dueAt = undefined;
    }
    if (state === 'done') this.ranAt = new Date();
    if (this.stream.kind === 'changes') this.measureCopy();
    else this.copy = state === 'copying' ? new CopyMeter(0) : undefined;
    if (state === 'copying') this.dueAt ??= Date.now();
    this.update();
  }

  private noteWindow({ rows, deleted = 0, rescued = 0 }: WindowResult, durationMs: number): void {
    const { counts, windows } = this;
    this.rate.add(Math.max(0, rows - (this.fault ? 0 : counts.rowsInHand)) + deleted);
    counts.rows += rows;
    counts.rowsInHand = 0;
    counts.deleted += deleted;
    counts.rescuedRows += rescued;
    windows.count++;
    windows.totalMs += durationMs;
    for (const [i, bound] of WINDOW_BOUNDS_MS.entries()) if (durationMs <= bound) windows.buckets[i]++;
    // The next step of a batch strategy has a total of its own.
    if (this.stream.kind !== 'changes') this.copy = new CopyMeter(0);
    const facts = { type: 'window', rows, deleted, rescued, durationMs: Math.round(durationMs) } as const;
    this.say('debug', `has written ${plural(rows, 'row')} and ${plural(deleted, 'delete')}.`, facts);
  }

  /** Brings the meter of a first copy up to the stored mark and the window in hand. */
  private measureCopy(): void {
    if (this.stream.kind !== 'changes') return;
    const { mark, owesChanges } = this.progress;
    const done = mark?.identity === undefined || this.state === 'standby' ? undefined : mark.copy?.done;
    if (done === undefined || done < this.copied) this.copy = undefined;
    this.copied = done ?? 0;
    if (done !== undefined)
      (this.copy ??= new CopyMeter(done)).reach(done + (owesChanges || this.fault ? 0 : this.counts.rowsInHand));
  }

  noteFault(activity: Fault['activity'], error: unknown): void {
    const reason = error instanceof TidemarkError ? error.reason : 'general';
    this.errors[reason] = (this.errors[reason] ?? 0) + 1;
    // An outage mends no failure, and must not end the alert for one.
    if (activity === 'failed' || this.fault?.activity !== 'failed')
      this.fault = { activity, reason, message: (error as Error).message, at: this.fault?.at ?? new Date() };
    this.counts.rowsInHand = 0;
    this.dueAt ??= Date.now();
    if (this.stream.kind === 'changes') this.copy?.restartAt(this.copied);
    else this.copy = undefined;
    this.update();
  }

  private recover(): void {
    this.fault = undefined;
    this.measureCopy();
    this.update();
  }

  private update(): void {
    const previous = this.activity;
    const state = this.fault?.activity ?? (this.state === 'done' && this.lane === 'repeated' ? 'idle' : this.state);
    if (state === previous) return;
    this.activity = state;
    this.activitySince = new Date();
    this.say('info', `${PHRASES[state]}.`, { type: 'state', state, previous });
  }

  private say(level: JobEvent['level'], predicate: string, facts: EventFacts): void {
    const { name: stream } = this.stream;
    const { type, ...rest } = facts;
    const message = `The stream ${quote(stream)} ${predicate}`;
    this.emit({ time: new Date(), level, type, stream, message, ...rest } as JobEvent);
  }
}

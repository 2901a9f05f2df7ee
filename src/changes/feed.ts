import type { Timestamp } from 'mongodb';
import type { Moment, Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import { MIB } from '../support/limits.js';
import type { IdKey } from '../bson/ids.js';
import { isAtEvent, type Position } from './position.js';
import { SharedReading } from './shared-reading.js';
import type { FeedSettings, Subscriber } from './subscriber.js';

/** The ids that changed between two positions. */
export interface ChangedIds {
  readonly ids: ReadonlySet<IdKey>;
  readonly position: Position;
  /** The time of the first event, and when it came by the clock of the reading. */
  readonly firstEventAt: Timestamp | undefined;
  readonly firstAt: number | undefined;
  /** The time of the last event, if there was one. */
  readonly lastEventAt: Timestamp | undefined;
  /** Whether more changes were waiting than a window takes. */
  readonly isFull: boolean;
  readonly reachesGoal: boolean;
}

const MAX_ID_BYTES = 64 * MIB;
/** No server is restored and back within this time. */
const MAX_GAP_MS = 2000;
/** A cursor that works answers about every second. */
const LIVE_WITHIN_MS = 5000;

/** Gathers the ids of the next window in the background, while the block deals with the last. It holds one window at most. */
export class ChangeFeed implements Subscriber {
  /** When the first of the gathered ids came, by the clock of the reading. */
  firstAt: number | undefined;
  reachesGoal = false;
  /** A read at this moment sees every change that has been gathered. Known once the server has answered. */
  moment: Moment | undefined;
  isFull = false;
  isUnproven: boolean;
  firstEventAt: Timestamp | undefined;
  lastEventAt: Timestamp | undefined;
  /** The time of day of the server's last answer. */
  answeredAt: number | undefined;
  /** Set when a cursor has taken over after a gap, in which the source may have been restored. Its user clears it. */
  hasGap = false;
  /** When the server last answered. */
  private heardAt: number;
  /** Where a full window has ended, until the server has said what comes after it. */
  private cutAt: Timestamp | undefined;
  private ids = new Set<IdKey>();
  private bytes = 0;
  private failure: { error: unknown } | undefined;
  private readonly closing = new AbortController();
  private readonly filling: Promise<void>;
  private onDrained: (() => void) | undefined;
  private onNews: (() => void) | undefined;
  /** What `until` last saw. Hundreds of idle feeds are notified of every page, and their users need not wake for it. */
  private seen = -1;

  constructor(
    readonly source: Source,
    public position: Position,
    readonly settings: FeedSettings,
    private readonly reading: SharedReading = new SharedReading(),
  ) {
    this.isUnproven = isAtEvent(position);
    this.heardAt = reading.clock.now();
    this.filling = reading.fill(this, this.closing.signal).catch((error) => {
      this.failure = { error };
      this.onNews?.();
    });
  }

  get isLive(): boolean {
    return !this.failure && this.reading.clock.now() - this.heardAt < LIVE_WITHIN_MS;
  }

  /** The time of the oldest change that is known to wait for the next window. */
  get waitingAt(): Timestamp | undefined {
    return this.firstEventAt ?? this.cutAt;
  }

  /** Returns once the server has answered and `waitMs` gives 0 or less. That is asked again at each change of state. */
  async until(waitMs: () => number, signal: AbortSignal | undefined): Promise<void> {
    for (;;) {
      if (this.failure) throw this.failure.error;
      const remaining = this.moment ? waitMs() : Infinity;
      if (remaining <= 0) return;
      this.seen = this.state;
      let cancel: (() => void) | undefined;
      const news = new Promise<void>((resolve) => {
        this.onNews = resolve;
        if (remaining < Infinity) cancel = this.reading.clock.after(remaining, resolve);
      });
      await abortable(news, signal).finally(cancel);
    }
  }

  /** What has been gathered so far. Call `until` first. */
  take(): ChangedIds {
    const { ids, position, firstEventAt, firstAt, lastEventAt, isFull, reachesGoal } = this;
    this.reading.hold(-ids.size, -this.bytes);
    this.ids = new Set();
    this.bytes = 0;
    this.firstAt = undefined;
    this.firstEventAt = undefined;
    this.lastEventAt = undefined;
    this.cutAt = isFull ? position.time : undefined;
    this.isFull = false;
    this.onDrained?.();
    return { ids, position, firstEventAt, firstAt, lastEventAt, isFull, reachesGoal };
  }

  async close(): Promise<void> {
    this.closing.abort();
    await this.filling;
    this.take();
  }

  add(key: IdKey): void {
    const { ids, reading } = this;
    const { size } = ids;
    if (ids.add(key).size === size) return;
    this.bytes += key.length;
    reading.hold(1, key.length);
    this.isFull =
      ids.size >= this.settings.maxChanges || this.bytes >= MAX_ID_BYTES || reading.exceedsShare(ids.size, this.bytes);
    this.firstAt ??= reading.clock.now();
  }

  onFault(): void {
    this.heardAt = -Infinity;
  }

  onOpened(): void {
    this.hasGap ||= this.reading.clock.now() - this.heardAt > MAX_GAP_MS;
  }

  notify(moment: Moment): void {
    this.heardAt = this.reading.clock.now();
    this.answeredAt = Date.now();
    this.cutAt = undefined;
    if (!this.moment?.operationTime.greaterThan(moment.operationTime)) this.moment = moment;
    if (this.state !== this.seen) this.onNews?.();
  }

  async drained(): Promise<void> {
    if (this.isFull) await abortable(new Promise<void>((resolve) => (this.onDrained = resolve)), this.closing.signal);
  }

  /** Counts the facts that `until` may wait for. Each stays true up to the next `take`. */
  private get state(): number {
    return +(this.moment !== undefined) + +(this.ids.size > 0) + +this.isFull + +this.reachesGoal + +this.hasGap;
  }
}

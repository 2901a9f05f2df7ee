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
  /** Whether more changes were waiting than a window takes. */
  readonly isFull: boolean;
  readonly reachesGoal: boolean;
}

const MAX_ID_BYTES = 64 * MIB;

/** Gathers the ids of the next window in the background, while the block deals with the last. It holds one window at most. */
export class ChangeFeed implements Subscriber {
  /** When the first of the gathered ids came, by the clock of the reading. */
  firstAt: number | undefined;
  reachesGoal = false;
  /** A read at this moment sees every change that has been gathered. Known once the server has answered. */
  moment: Moment | undefined;
  isFull = false;
  isUnproven: boolean;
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
    this.filling = reading.fill(this, this.closing.signal).catch((error) => {
      this.failure = { error };
      this.onNews?.();
    });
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
    const { ids, position, isFull, reachesGoal } = this;
    this.reading.hold(-ids.size, -this.bytes);
    this.ids = new Set();
    this.bytes = 0;
    this.firstAt = undefined;
    this.isFull = false;
    this.onDrained?.();
    return { ids, position, isFull, reachesGoal };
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

  notify(moment: Moment): void {
    if (!this.moment?.operationTime.greaterThan(moment.operationTime)) this.moment = moment;
    if (this.state !== this.seen) this.onNews?.();
  }

  async drained(): Promise<void> {
    if (this.isFull) await abortable(new Promise<void>((resolve) => (this.onDrained = resolve)), this.closing.signal);
  }

  /** Counts the facts that `until` may wait for. Each stays true up to the next `take`. */
  private get state(): number {
    return +(this.moment !== undefined) + +(this.ids.size > 0) + +this.isFull + +this.reachesGoal;
  }
}

import type { Timestamp } from 'mongodb';
import type { IdKey } from '../bson/ids.js';
import type { Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import { EventStream } from './events.js';
import { isAtEvent, tickBefore, type Position } from './position.js';
import { SharedCursor } from './shared-cursor.js';
import type { SharedReading } from './shared-reading.js';
import { inspectSource } from './source-info.js';
import type { FeedSettings, Subscriber } from './subscriber.js';

/** A router's stream trails by the time that an idle shard takes to report its time. */
const ROUTER_TRAIL_SECONDS = 15;

/**
 * The first changes after a mark, gathered before its stream's turn in a reading that it shares with others. The stream's
 * own cursor goes on from where this ends. So it may end anywhere, and does at anything unusual.
 */
export class HeadStart implements Subscriber {
  position: Position;
  isUnproven: boolean;
  isFull = false;
  reachesGoal = false;
  firstEventAt: Timestamp | undefined;
  lastEventAt: Timestamp | undefined;
  settings!: FeedSettings;
  private readonly ids = new Set<IdKey>();
  private bytes = 0;
  private cursor: SharedCursor | undefined;

  constructor(
    readonly source: Source,
    private readonly from: Position,
    private readonly maxChanges: number,
    /** Limits the ids of all head starts together. */
    private readonly reading: SharedReading,
  ) {
    this.position = from;
    this.isUnproven = isAtEvent(from);
    reading.followers++;
    reading.feeds++;
  }

  /** Reads the oplog once, up to now, for sources that have one `sharingKey` and one connection. */
  static async gather(starts: readonly HeadStart[], signal: AbortSignal): Promise<void> {
    const [{ source, reading }] = starts;
    const { now: goal, isRouter } = await inspectSource(source);
    for (const start of starts) start.settings = { maxChanges: start.maxChanges, goal, isRouter, pauseMs: 0 };
    const ignore = (): void => {};
    const owner = { clock: reading.clock, open: EventStream.open };
    const cursor = new SharedCursor(starts, { ...owner, onExit: ignore, onRefusal: ignore, onCaughtUp: ignore });
    for (const start of starts) start.cursor = cursor;
    await abortable(cursor.ended, signal).catch(() => {
      cursor.removeAll();
      return cursor.ended;
    });
  }

  /** Moves a new feed on, if that still begins where this did. */
  handTo(feed: Subscriber): void {
    const { time, token } = feed.position;
    if (!time.equals(this.from.time) || token !== this.from.token) return;
    for (const id of this.ids) feed.add(id);
    this.ids.clear();
    feed.position = this.position;
    feed.firstEventAt = this.firstEventAt;
    feed.lastEventAt = this.lastEventAt;
  }

  add(key: IdKey): void {
    const { ids, reading } = this;
    if (ids.has(key)) return;
    ids.add(key);
    this.bytes += key.length;
    reading.hold(1, key.length);
    this.isFull = ids.size >= this.maxChanges || reading.exceedsShare(ids.size, this.bytes);
  }

  notify(): void {
    const { goal, isRouter } = this.settings;
    const { time } = this.position;
    const isThere = isRouter ? time.t >= goal.t - ROUTER_TRAIL_SECONDS : time.greaterThanOrEqual(tickBefore(goal));
    if (isThere || this.isFull) this.cursor!.remove(this);
  }

  /** The stream's own cursor waits for the server, and reports it. */
  onFault(): void {
    this.cursor!.remove(this);
  }

  onOpened(): void {}

  async drained(): Promise<void> {}
}

import type { Timestamp } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import type { Clock } from '../support/clock.js';
import { isFirstTime } from '../support/once.js';
import { messageOf, printable } from '../support/text.js';
import type { OpenStream } from './events.js';
import { SharedCursor, type CursorOwner, type Exit } from './shared-cursor.js';
import type { Subscriber } from './subscriber.js';

const MAX_CATCHING_UP = 3;
/** Subscribers that come at about the same time share a cursor. */
const GATHERING_MS = 20;
/** A subscriber does not wait for the scan of one that is further behind than this. */
const MAX_SPREAD_SECONDS = 300;
/** A router's stream trails by the time that an idle shard takes to report its time. */
const CURRENT_WITHIN_SECONDS = { router: 15, member: 1 };

/**
 * Reads one database's oplog for many feeds. Those that are up to date share one cursor. Those that are behind get another,
 * and when that has caught up, both are replaced by one that starts at the earliest of all their positions.
 */
export class Multiplexer implements CursorOwner {
  private readonly exits = new Map<Subscriber, (exit: Exit) => void>();
  private readonly waiting = new Set<Subscriber>();
  private readonly catchingUp = new Set<SharedCursor>();
  private current: SharedCursor | undefined;
  /** Also those that are closing. */
  private readonly cursors = new Set<SharedCursor>();
  /** The latest second that the oplog is known to have reached. */
  private head = 0;
  private isRouter = false;
  private cancelDispatch: (() => void) | undefined;

  constructor(
    readonly clock: Clock,
    readonly open: OpenStream,
  ) {}

  /** Feeds the subscriber until it has to leave. */
  async subscribe(subscriber: Subscriber, signal: AbortSignal): Promise<Exit> {
    this.head = Math.max(this.head, subscriber.settings.goal.t);
    this.isRouter = subscriber.settings.isRouter;
    const exit = new Promise<Exit>((resolve) => this.exits.set(subscriber, resolve));
    this.waiting.add(subscriber);
    this.dispatchSoon();
    try {
      return await abortable(exit, signal);
    } finally {
      this.exits.delete(subscriber);
      this.waiting.delete(subscriber);
      for (const cursor of this.cursors) cursor.remove(subscriber);
    }
  }

  /** To be called when the last subscriber has left. */
  async close(): Promise<void> {
    this.cancelDispatch?.();
    await Promise.all([...this.cursors].map(({ ended }) => ended));
  }

  onExit(subscriber: Subscriber, exit: Exit): void {
    this.exits.get(subscriber)?.(exit);
  }

  onRefusal({ connection }: Source, error: unknown): void {
    if (!isFirstTime(this, 'refusal')) return;
    const { database, logger } = connection;
    logger.warn(
      `The streams of the database ${printable(database)} cannot share a change stream, so each opens its own, which costs the server more. ${messageOf(error)}.`,
      'streamNotShared',
    );
  }

  onCaughtUp(cursor: SharedCursor, { t }: Timestamp): void {
    this.head = Math.max(this.head, t);
    if (!this.catchingUp.has(cursor) || t < this.head - CURRENT_WITHIN_SECONDS[this.isRouter ? 'router' : 'member'])
      return;
    const current = this.current?.subscribers.size ? this.current : undefined;
    // Avoid starvation: read at least one page before reopening for new subscribers.
    if (cursor.subscribers.size === 0 || current?.hasAnswered === false) return;
    this.catchingUp.delete(cursor);
    this.current = current ? this.start([...current.removeAll(), ...cursor.removeAll()]) : cursor;
    this.dispatchSoon();
  }

  private dispatchSoon(): void {
    if (this.waiting.size > 0) this.cancelDispatch ??= this.clock.after(GATHERING_MS, () => this.dispatch());
  }

  private dispatch(): void {
    this.cancelDispatch = undefined;
    while (this.waiting.size > 0 && this.catchingUp.size < MAX_CATCHING_UP) {
      const waiting = [...this.waiting];
      const latest = waiting.reduce((second, { position }) => Math.max(second, position.time.t), 0);
      const subscribers = waiting.filter(({ position }) => position.time.t >= latest - MAX_SPREAD_SECONDS);
      for (const subscriber of subscribers) this.waiting.delete(subscriber);
      this.catchingUp.add(this.start(subscribers));
    }
  }

  private start(subscribers: readonly Subscriber[]): SharedCursor {
    const cursor = new SharedCursor(subscribers, this);
    this.cursors.add(cursor);
    void cursor.ended.then(() => {
      this.cursors.delete(cursor);
      if (this.catchingUp.delete(cursor)) this.dispatchSoon();
    });
    return cursor;
  }
}

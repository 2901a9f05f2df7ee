import type { Timestamp } from 'mongodb';
import type { Clock } from '../support/clock.js';
import type { Page } from './events.js';

/** A router's stream that stands short of its goal for so long is opened again. It doubles, so that a slow scan can end. */
const FIRST_STALL_MS = 50;

/** A time up to which a change stream is to be read. */
export class Goal {
  isReached = false;
  /** The time that idle shards are asked to report when the stream is opened. */
  requested: Timestamp;
  private stallMs = FIRST_STALL_MS;
  private token: string | undefined;
  private movedAt = 0;

  constructor(
    private readonly time: Timestamp,
    private readonly isRouter: boolean,
    private readonly clock: Clock,
  ) {
    this.requested = time;
  }

  /** Takes each page, and tells whether the stream has to be opened again to get any further. */
  note({ events, position, moment }: Page): 'next' | 'reopen' {
    // An empty page alone proves nothing: the server may have been busy with other collections' entries.
    // And a router holds back the events of a time until every shard is past it.
    const endsAtGoal = !this.isRouter && events.starts.length === 0 && position.time.equals(this.time);
    this.isReached ||= endsAtGoal || position.time.greaterThan(this.time);
    if (position.token !== this.token) this.movedAt = this.clock.now();
    this.token = position.token;
    if (this.isReached || !this.isRouter) return 'next';
    const { clusterTime } = moment.clusterTime;
    if (this.clock.now() - this.movedAt < this.stallMs || !clusterTime.greaterThan(this.requested)) return 'next';
    // A shard whose last write is at the goal holds the stream back, until it is asked for a later time.
    this.requested = clusterTime;
    this.stallMs *= 2;
    this.token = undefined;
    return 'reopen';
  }
}

import type { Connection } from '../mongodb/connection.js';
import type { Source } from '../mongodb/source.js';
import { MIB } from '../support/limits.js';
import { Semaphore } from '../support/semaphore.js';
import { Hub } from './hub.js';

/** Above this, a feed that has more than its share counts as full. So all hold twice as much at most. */
const MAX_HELD_BYTES = 32 * MIB;
/** What a `Set` and a string cost for each id. */
const BYTES_PER_ENTRY = 64;
const POLLS_AT_ONCE = 4;
const PAUSE_MS_PER_FEED = 5;
const MAX_PAUSE_MS = 1000;

/** What the feeds of many streams have in common: a hub for each database, and a limit on their ids and requests. */
export class SharedReading {
  feeds = 0;
  private heldBytes = 0;
  private readonly hubs = new Map<Connection, Map<string, Hub>>();
  private readonly polls = new Semaphore(POLLS_AT_ONCE, 0);

  hubFor({ connection, settings: { readPreference, comment, maxRetries } }: Source): Hub {
    const hubs = this.hubs.get(connection) ?? new Map<string, Hub>();
    const key = JSON.stringify([readPreference, comment, maxRetries]);
    const hub = hubs.get(key) ?? new Hub();
    this.hubs.set(connection, hubs.set(key, hub));
    return hub;
  }

  /** Notes ids that a feed has gathered, or with negative numbers, handed on. */
  hold(ids: number, bytes: number): void {
    this.heldBytes += ids * BYTES_PER_ENTRY + bytes;
  }

  isTooMuch(ids: number, bytes: number): boolean {
    return this.heldBytes > MAX_HELD_BYTES && ids * BYTES_PER_ENTRY + bytes > MAX_HELD_BYTES / this.feeds;
  }

  /** A request of a feed that has a stream of its own. It must not wait on the server, since that takes a connection. */
  poll<Result>(request: () => Promise<Result>): Promise<Result> {
    return this.polls.run(true, request);
  }

  /** Between two such requests. */
  get pauseMs(): number {
    return Math.min(this.feeds * PAUSE_MS_PER_FEED, MAX_PAUSE_MS);
  }

  async close(): Promise<void> {
    await Promise.all([...this.hubs.values()].flatMap((hubs) => [...hubs.values()].map((hub) => hub.close())));
  }
}

import type { HWMStore } from '../../hwm-store/store.js';
import { SharedReading } from '../../src/changes/shared-reading.js';
import { Log } from '../../src/support/logger.js';
import { Semaphore } from '../../src/support/semaphore.js';
import { Chorus } from './chorus.js';
import { DestinationTurns, type Asker } from './destination-turns.js';

/** A window costs the servers about the same for one row as for a hundred, so many busy streams get fewer each. */
const WINDOWS_PER_INTERVAL = 12;
const LEASE_REQUESTS_AT_ONCE = 12;
/** Keeps the renewals of all leases to about 33 a second. */
const LEASE_MS_PER_FOLLOWER = 120;

/** What followers share, so that hundreds of them need no more connections and memory than a few. */
export class Crowd {
  readonly reading = new SharedReading();
  readonly chorus = new Chorus();
  private readonly windows = new Map<unknown, DestinationTurns>();
  /** For each `intervalMs` in use, the time of the last slot. */
  private readonly slots = new Map<number, number>();
  private readonly leaseRequests = new Semaphore(LEASE_REQUESTS_AT_ONCE, 0);
  /** For a follower that names no `leaseMs`. */
  readonly leastLeaseMs: number;

  constructor(followers: number) {
    this.leastLeaseMs = followers * LEASE_MS_PER_FOLLOWER;
  }

  /** Each destination has turns of its own, since one that is down can take long to say so. */
  seatFor(destination: unknown): Seat {
    const turns = this.windows.get(destination) ?? new DestinationTurns();
    this.windows.set(destination, turns);
    return new Seat(this, turns);
  }

  /** Books the time, by `performance.now()`, at which a window that is not full may begin. */
  nextSlot(intervalMs: number): number {
    const last = Math.max(this.slots.get(intervalMs) ?? -Infinity, performance.now() - intervalMs);
    const slot = last + intervalMs / WINDOWS_PER_INTERVAL;
    this.slots.set(intervalMs, slot);
    return slot;
  }

  /** The store, with a few requests for leases at a time. Marks are read and saved only during a turn. */
  paced(store: HWMStore): HWMStore {
    const { leaseRequests } = this;
    return {
      get: (name) => store.get(name),
      set: (hwm, expected) => store.set(hwm, expected),
      history: (name) => store.history(name),
      list: () => store.list(),
      reset: (name) => store.reset(name),
      getLease: store.getLease && ((name) => leaseRequests.run(true, () => store.getLease!(name))),
      setLease: store.setLease && ((...swap) => leaseRequests.run(true, () => store.setLease!(...swap))),
    };
  }

  async close(): Promise<void> {
    this.chorus.close();
    await this.reading.close();
  }
}

/** One follower's place in a crowd. It has a turn while it works, and never while it waits for anything else. */
export class Seat {
  hasFailed = false;
  private endTurn: (() => void) | undefined;

  constructor(
    readonly crowd: Crowd,
    private readonly turns: DestinationTurns,
  ) {}

  /** Goes to the end of the queue. */
  async takeTurn(work: 'copy' | 'changes', asker: Asker): Promise<void> {
    this.leaveTurn();
    this.endTurn = await this.turns.take(work === 'changes' && !this.hasFailed, asker);
  }

  leaveTurn(): void {
    this.endTurn?.();
    this.endTurn = undefined;
  }

  /** For what every follower would say at once, such as that a server is away. */
  quiet(logger: Log): Log {
    return new Log((warning) => this.crowd.chorus.warn(logger, warning));
  }
}

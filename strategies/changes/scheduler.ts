import { SharedReading } from '../../src/changes/shared-reading.js';
import { systemClock, type Clock } from '../../src/support/clock.js';
import { Log } from '../../src/support/logger.js';
import { getOrAdd } from '../../src/support/objects.js';
import { Semaphore } from '../../src/support/semaphore.js';
import { DestinationQueue, type TurnRequest } from './destination-queue.js';
import type { MarkProgress } from './progress.js';
import { WarningThrottle } from './warning-throttle.js';

/** A window costs the servers about the same for one row as for a hundred, so many busy streams get fewer each. */
const WINDOWS_PER_INTERVAL = 12;
const LEASE_REQUESTS_AT_ONCE = 12;
/** When the oplog has overtaken a job, all of its streams want a resync. */
const FULL_PASSES_AT_ONCE = 2;
/** Keeps the renewals of all leases to about 33 a second. */
const LEASE_MS_PER_FOLLOWER = 120;
const MIN_WITNESS_INTERVAL_MS = 1000;

/** What a runner of a change mark is doing. It is `retrying` from a transient fault until it has got past that. */
export type FollowerState =
  'starting' | 'standby' | 'waitingForSource' | 'copying' | 'following' | 'resyncing' | 'retrying';

/** Decides when each follower may work, so that hundreds need no more connections and memory than a few. */
export class Scheduler {
  readonly reading: SharedReading;
  readonly leaseRequests = new Semaphore(LEASE_REQUESTS_AT_ONCE, 0);
  readonly fullPasses = new Semaphore(FULL_PASSES_AT_ONCE, 0);
  private readonly warnings: WarningThrottle;
  private readonly queues = new Map<unknown, DestinationQueue>();
  /** For each `intervalMs` in use, the time of the last slot. */
  private readonly slots = new Map<number, number>();

  constructor(readonly clock: Clock = systemClock) {
    this.reading = new SharedReading(clock);
    this.warnings = new WarningThrottle(clock);
  }

  /** For a follower that names no `leaseMs`. */
  get minLeaseMs(): number {
    return this.reading.followers * LEASE_MS_PER_FOLLOWER;
  }

  get witnessIntervalMs(): number {
    return Math.max(MIN_WITNESS_INTERVAL_MS, this.minLeaseMs);
  }

  /** Each destination has a queue of its own, since one that is down can take long to say so. */
  join(destination?: unknown): SchedulerHandle {
    const queue = getOrAdd(this.queues, destination, () => new DestinationQueue(this.clock));
    this.reading.followers++;
    return new SchedulerHandle(this, queue);
  }

  /** Books the time at which a window that is not full may begin. */
  nextSlot(intervalMs: number): number {
    const last = Math.max(this.slots.get(intervalMs) ?? -Infinity, this.clock.now() - intervalMs);
    const slot = last + intervalMs / WINDOWS_PER_INTERVAL;
    this.slots.set(intervalMs, slot);
    return slot;
  }

  /** For what every follower would say at once, such as that a server is away. */
  throttled(log: Log): Log {
    return this.reading.isShared ? new Log((warning) => this.warnings.warn(log, warning)) : log;
  }

  async close(): Promise<void> {
    this.warnings.close();
    await this.reading.close();
  }
}

/** One follower's place in a scheduler. It has a turn while it works, and never while it waits for anything else. */
export class SchedulerHandle {
  state: FollowerState = 'starting';
  onState: ((state: FollowerState) => void) | undefined;
  /** Called with each transient fault that the follower waits out. */
  onFault: ((error: unknown) => void) | undefined;
  /** Kept up to date for whoever watches the follower. */
  progress: MarkProgress | undefined;
  private endTurn: (() => void) | undefined;

  constructor(
    readonly scheduler: Scheduler,
    private readonly queue: DestinationQueue,
  ) {}

  enter(state: FollowerState): void {
    if (state === this.state) return;
    this.state = state;
    this.onState?.(state);
  }

  /** Goes to the end of the queue. */
  async takeTurn(work: 'copy' | 'changes', request: TurnRequest): Promise<void> {
    this.leaveTurn();
    this.endTurn = await this.queue.take(work === 'changes' && this.state !== 'retrying', request);
  }

  leaveTurn(): void {
    this.endTurn?.();
    this.endTurn = undefined;
  }

  leave(): void {
    this.leaveTurn();
    this.scheduler.reading.followers--;
  }
}

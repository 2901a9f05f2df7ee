import type { Clock } from '../../src/support/clock.js';
import type { Log } from '../../src/support/logger.js';
import { Semaphore } from '../../src/support/semaphore.js';
import { quote } from '../../src/support/text.js';

const WINDOWS_AT_ONCE = 6;
/** Of those, the turns that no first copy gets, and no follower whose last attempt failed. */
const KEPT_FOR_CHANGES = 3;
const MAX_WARN_AFTER_MS = 60_000;

export interface TurnRequest {
  readonly mark: string;
  readonly logger: Log;
  /** How long every turn may stay taken before that is warned of. */
  readonly warnAfterMs: number;
  readonly signal: AbortSignal | undefined;
}

/** Lets a few followers of one destination work at a time. It names them when none has ended for long. */
export class DestinationQueue {
  private readonly turns = new Semaphore(WINDOWS_AT_ONCE, KEPT_FOR_CHANGES);
  private readonly holders = new Set<TurnRequest>();
  private lastTakenAt = 0;
  private hasWarned = false;

  constructor(private readonly clock: Clock) {}

  /** Waits for a turn, and gives the call that ends it. */
  async take(isUrgent: boolean, request: TurnRequest): Promise<() => void> {
    const afterMs = Math.min(request.warnAfterMs, MAX_WARN_AFTER_MS);
    const check = (): void => {
      this.warnIfStalled(request.logger, afterMs);
      cancel = this.clock.after(afterMs, check, true);
    };
    let cancel = this.clock.after(afterMs, check, true);
    const end = await this.turns.acquire(isUrgent, request.signal).finally(() => cancel());
    this.holders.add(request);
    this.lastTakenAt = this.clock.now();
    this.hasWarned = false;
    return () => {
      this.holders.delete(request);
      end();
    };
  }

  private warnIfStalled(logger: Log, afterMs: number): void {
    const stalledMs = this.clock.now() - this.lastTakenAt;
    if (this.hasWarned || this.holders.size < WINDOWS_AT_ONCE || stalledMs < afterMs) return;
    this.hasWarned = true;
    const marks = Array.from(this.holders, ({ mark }) => mark).sort();
    logger.warn(
      `The windows of the marks ${marks.map(quote).join(', ')} have not ended for ${Math.ceil(stalledMs / 1000)} s, and every other stream to their destination waits for one of them. Look for a lock on their targets, or for a server that does not answer.`,
      'destinationStalled',
      { marks },
    );
  }
}

import type { Log } from '../../src/support/logger.js';
import { quote } from '../../src/support/text.js';
import { Semaphore } from '../../src/support/semaphore.js';

const WINDOWS_AT_ONCE = 6;
/** Of those, the turns that no first copy gets, and no follower whose last attempt failed. */
const KEPT_FOR_CHANGES = 3;
const MAX_PATIENCE_MS = 60_000;

/** Who asks for a turn. */
export interface Asker {
  readonly mark: string;
  readonly logger: Log;
  /** How long every turn may stay taken before this one warns of it. */
  readonly patienceMs: number;
  readonly signal: AbortSignal | undefined;
}

/** The turns of one destination's followers. It says who has them when none has ended for long. */
export class DestinationTurns {
  private readonly turns = new Semaphore(WINDOWS_AT_ONCE, KEPT_FOR_CHANGES);
  private readonly holders = new Set<Asker>();
  private lastTakenAt = 0;
  private hasWarned = false;

  /** Waits for a turn, and gives the call that ends it. */
  async take(isUrgent: boolean, asker: Asker): Promise<() => void> {
    const patienceMs = Math.min(asker.patienceMs, MAX_PATIENCE_MS);
    const watch = setInterval(() => this.warnIfStalled(asker.logger, patienceMs), patienceMs).unref();
    const end = await this.turns.acquire(isUrgent, asker.signal).finally(() => clearInterval(watch));
    this.holders.add(asker);
    [this.lastTakenAt, this.hasWarned] = [performance.now(), false];
    return () => {
      this.holders.delete(asker);
      end();
    };
  }

  private warnIfStalled(logger: Log, patienceMs: number): void {
    const stalledMs = performance.now() - this.lastTakenAt;
    if (this.hasWarned || this.holders.size < WINDOWS_AT_ONCE || stalledMs < patienceMs) return;
    this.hasWarned = true;
    const marks = Array.from(this.holders, ({ mark }) => quote(mark)).sort();
    logger.warn(
      `The windows of the marks ${marks.join(', ')} have not ended for ${Math.ceil(stalledMs / 1000)} s, and every other stream to their destination waits for one of them. Look for a lock on their targets, or for a server that does not answer.`,
    );
  }
}

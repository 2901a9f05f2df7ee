import type { Recheck, WindowFacts } from '../../src/changes/window.js';
import { abortable, anySignal } from '../../src/support/abort.js';
import type { Clock } from '../../src/support/clock.js';
import { stopSignals } from '../../src/support/stopping.js';

/** A check comes with the next idle save after this long, which makes about one a minute. */
const PAUSE_MS = 45_000;
/** A target that is away or locked must not keep the position from being saved. */
const DEADLINE_MS = 10_000;

/** Asks the targets of a follower that has no changes whether they still have their rows. It does not call the block. */
export class IdleCheck {
  private rechecks: readonly Recheck[] = [];
  private lastAt = 0;
  private isAsking = false;
  /** The targets that have been named as gone, which the next window finds again. */
  private readonly vanished = new Set<string>();

  constructor(
    private readonly clock: Clock,
    private readonly signal: AbortSignal | undefined,
  ) {}

  /** After a window that the block has written. */
  watch(rechecks: readonly Recheck[]): void {
    this.rechecks = rechecks;
    this.lastAt = this.clock.now();
    this.vanished.clear();
  }

  /** Before an empty window is saved. A target that does not answer is asked again later. */
  async runIfDue(facts: WindowFacts): Promise<void> {
    if (this.isAsking || this.clock.now() - this.lastAt < PAUSE_MS) return;
    this.lastAt = this.clock.now();
    const signal = anySignal(this.signal, AbortSignal.timeout(DEADLINE_MS));
    for (const recheck of this.rechecks) {
      if (signal.aborted) return;
      const keep = await abortable(this.ask(recheck, facts, signal), signal).catch(() => {});
      await keep?.();
    }
  }

  /** Gives the call that takes the answer over, so that one which comes too late changes nothing. */
  private async ask(recheck: Recheck, facts: WindowFacts, signal: AbortSignal): Promise<() => Promise<void>> {
    const { targets } = facts;
    const { draft, losses } = targets.draft();
    this.isAsking = true;
    try {
      await stopSignals.run(signal, recheck, { ...facts, targets: draft });
      return () => targets.adopt(draft, losses);
    } catch (error) {
      const [gone] = losses;
      if (gone?.reason !== 'targetVanished' || this.vanished.has(gone.note.key)) throw error;
      // It may be amid a restore, and nothing has to be written to it yet.
      return async () => {
        this.vanished.add(gone.note.key);
        await targets.report(gone);
      };
    } finally {
      this.isAsking = false;
    }
  }
}

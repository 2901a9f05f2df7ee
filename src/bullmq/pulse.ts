import { setTimeout } from 'node:timers/promises';
import { ConnectionError } from '../support/errors.js';
import type { Channel } from './channel.js';

const BEAT_MS = 25;
/** For how long a beat vouches for its coordinator. */
const TRUST_MS = 500;

/**
 * Shows the workers that a run's coordinator lives and holds its lease, until the call that it gives. A dead one leaves
 * its run in Redis, and whoever takes the mark over need not come there to end it.
 */
export function startPulse(channel: Channel, job: string, runId: string, confirm: () => Promise<void>): () => void {
  let isOn = true;
  void (async () => {
    for (let beat = 0; isOn; beat++) {
      // The coordinator meets the same failures, and reports them.
      await confirm()
        .then(() => (isOn ? channel.beat(job, `${runId}-${beat}`) : undefined))
        .catch(() => {});
      await setTimeout(BEAT_MS);
    }
  })();
  return () => void (isOn = false);
}

/** A worker's view of one run's pulse. It goes by beats that change, so no two clocks are compared. */
export class PulseWatch {
  private last: { readonly beat: unknown; readonly since: number; readonly askedAt: number } | undefined;
  private aliveAt = -Infinity;

  constructor(
    readonly runId: string,
    private readonly patienceMs: number,
  ) {}

  /** Returns once the coordinator is known to have been alive just now. */
  async confirm(readBeat: () => Promise<unknown>): Promise<void> {
    for (;;) {
      const [{ last }, askedAt] = [this, performance.now()];
      const beat = await readBeat();
      const isNew = beat !== last?.beat && String(beat).startsWith(this.runId);
      if (last && isNew) this.aliveAt = Math.max(this.aliveAt, last.askedAt);
      const since = last && !isNew ? last.since : askedAt;
      this.last = { beat, since, askedAt };
      if (performance.now() - this.aliveAt < TRUST_MS) return;
      if (askedAt - since > this.patienceMs) {
        throw new ConnectionError(
          `its coordinator has given no sign of life for ${this.patienceMs} ms, and another runner may have the mark by now, so it was given up`,
        );
      }
      if (!last || !isNew) await setTimeout(BEAT_MS / 2);
    }
  }
}

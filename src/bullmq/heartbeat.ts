import { setTimeout } from 'node:timers/promises';
import { ConnectionError } from '../support/errors.js';
import type { Channel } from './channel.js';

const BEAT_MS = 25;
/** For how long after a beat its coordinator counts as alive. */
const BEAT_VALID_MS = 500;

/**
 * Shows the workers that a run's coordinator is alive and holds its lease, and returns the call that stops this. Workers
 * need it because a dead coordinator leaves its run in Redis, and the mark's next runner may not use the queue.
 */
export function startHeartbeat(channel: Channel, job: string, runId: string, confirm: () => Promise<void>): () => void {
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

/** A worker's view of one run's heartbeat. It goes by beats that change, so no two clocks are compared. */
export class HeartbeatWatch {
  private last: { readonly beat: unknown; readonly since: number; readonly askedAt: number } | undefined;
  private aliveAt = -Infinity;

  constructor(
    readonly runId: string,
    private readonly timeoutMs: number,
  ) {}

  /** Returns once the coordinator is known to have been alive just now. */
  async confirm(readBeat: () => Promise<unknown>): Promise<void> {
    for (;;) {
      const { last } = this;
      const askedAt = performance.now();
      const beat = await readBeat();
      const isNew = beat !== last?.beat && String(beat).startsWith(this.runId);
      if (last && isNew) this.aliveAt = Math.max(this.aliveAt, last.askedAt);
      const since = last && !isNew ? last.since : askedAt;
      this.last = { beat, since, askedAt };
      if (performance.now() - this.aliveAt < BEAT_VALID_MS) return;
      if (askedAt - since > this.timeoutMs) {
        const message = `its coordinator has given no sign of life for ${this.timeoutMs} ms, and another runner may have the mark by now, so it was given up`;
        throw new ConnectionError(message, { reason: 'coordinatorLost' });
      }
      if (!last || !isNew) await setTimeout(BEAT_MS / 2);
    }
  }
}

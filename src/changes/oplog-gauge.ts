import { Timestamp } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import type { Clock } from '../support/clock.js';
import { probe } from './probe.js';

/** The first of these that the oplog spans four times over is taken, or else the last. */
const SAVE_INTERVALS_S = [60, 15, 4, 1];
const MEASURE_EVERY_MS = 3000;
/** The server refuses a time that is gone before it scans anything. */
const SCAN_MS = 20;

/** A live follower saves an idle position within this time of the oplog's becoming short. */
export const IDLE_SAVE_WAIT_MS = 8000;

/** Tells all followers of a connection how often to save an idle position, so that it never leaves the oplog. */
export class OplogGauge {
  saveIntervalMs = SAVE_INTERVALS_S[0] * 1000;
  private dueAt: number;
  private measuredAt: Timestamp | undefined;

  constructor(private readonly clock: Clock) {
    this.dueAt = clock.now();
  }

  /** Undefined if the last measure still holds. It never rejects: the follower's own stream reports any outage. */
  measure(source: Source, now: Timestamp, isRouter: boolean, signal: AbortSignal): Promise<void> | undefined {
    if (this.clock.now() < this.dueAt || this.measuredAt?.equals(now)) return undefined;
    this.dueAt = Infinity;
    this.measuredAt = now;
    const measure = async (): Promise<void> => {
      let interval = SAVE_INTERVALS_S.at(-1)!;
      for (const seconds of SAVE_INTERVALS_S.slice(0, -1)) {
        const from = new Timestamp({ t: now.t - 4 * seconds, i: 1 });
        const found = await probe(
          source,
          { now, isRouter },
          { from, upTo: from, maxEvents: 1, scanMs: SCAN_MS, signal },
        );
        if (found.kind === 'gone') continue;
        interval = seconds;
        break;
      }
      this.saveIntervalMs = interval * 1000;
    };
    return measure()
      .catch(() => {})
      .then(() => void (this.dueAt = this.clock.now() + MEASURE_EVERY_MS));
  }
}

import { setImmediate } from 'node:timers/promises';
import type { Clock } from '../../src/support/clock.js';

/** A clock that moves only when a test says so. */
export class FakeClock implements Clock {
  private time = 0;
  private readonly timers = new Set<{ at: number; action: () => void }>();

  get timerCount() {
    return this.timers.size;
  }

  now() {
    return this.time;
  }

  after(ms: number, action: () => void) {
    const timer = { at: this.time + Math.max(ms, 1), action };
    this.timers.add(timer);
    return () => void this.timers.delete(timer);
  }

  /** Fires the timers in their order, and lets the promises settle after each. */
  async advance(ms: number) {
    const end = this.time + ms;
    for (;;) {
      await setImmediate();
      const [next] = [...this.timers].filter(({ at }) => at <= end).sort((a, b) => a.at - b.at);
      if (!next) break;
      this.timers.delete(next);
      this.time = next.at;
      next.action();
    }
    this.time = end;
  }
}

/** Time, for code that tests run without waiting. */
export interface Clock {
  /** Milliseconds that never run back. */
  now(): number;
  /** Gives the call that cancels the timer. One in the background does not keep the process alive. */
  after(ms: number, action: () => void, isBackground?: boolean): () => void;
}

const EARLY_MS = 2;

/** The wait for the next multiple of a period. Timers that keep to it fire together, so their requests can be batched. */
export function untilNextTick(clock: Clock, periodMs: number): number {
  // A timer may fire a little early, and must not take the same tick again.
  return periodMs + EARLY_MS - ((clock.now() + EARLY_MS) % periodMs);
}

/** Node fires a longer timer at once. */
export const MAX_TIMER_MS = 2 ** 31 - 1;

export const systemClock: Clock = {
  now: () => performance.now(),
  after(ms, action, isBackground) {
    let timer: NodeJS.Timeout;
    const wait = (leftMs: number): void => {
      timer =
        leftMs > MAX_TIMER_MS ? setTimeout(wait, MAX_TIMER_MS, leftMs - MAX_TIMER_MS) : setTimeout(action, leftMs);
      if (isBackground) timer.unref();
    };
    wait(ms);
    return () => clearTimeout(timer);
  },
};

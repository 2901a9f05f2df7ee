/** Time, for code that tests run without waiting. */
export interface Clock {
  /** Milliseconds that never run back. */
  now(): number;
  /** Gives the call that cancels the timer. One in the background does not keep the process alive. */
  after(ms: number, action: () => void, isBackground?: boolean): () => void;
}

export const systemClock: Clock = {
  now: () => performance.now(),
  after(ms, action, isBackground) {
    const timer = setTimeout(action, ms);
    if (isBackground) timer.unref();
    return () => clearTimeout(timer);
  },
};

import type { StreamView } from './view.js';

/** A time left that rests on less than this would jump about. */
const MIN_SAMPLE_MS = 1000;

/** How far one copy has come, and how long the rest will take at its speed so far. */
export class CopyMeter {
  /** About how many documents there are. */
  total: number | undefined;
  private done: number;
  private readonly startedAt = performance.now();

  /** `from` is what earlier runs have copied. */
  constructor(private readonly from: number) {
    this.done = from;
  }

  /** A window that is read again does not take the count back. */
  reach(done: number): void {
    this.done = Math.max(this.done, done);
  }

  get view(): StreamView['copy'] {
    if (this.total === undefined) return null;
    const total = Math.round(this.total);
    const done = Math.min(this.done, total);
    const elapsedMs = performance.now() - this.startedAt;
    const isKnown = done > this.from && elapsedMs >= MIN_SAMPLE_MS;
    const leftMs = isKnown ? Math.round(((total - done) * elapsedMs) / (done - this.from)) : null;
    return { done, total, ratio: total === 0 ? 1 : done / total, leftMs };
  }
}

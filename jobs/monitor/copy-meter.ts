import type { StreamView } from './view.js';

/** A time left that rests on less than this would jump about. */
const MIN_SAMPLE_MS = 1000;

/** How far one copy has come, and how long the rest will take at its speed so far. */
export class CopyMeter {
  /** About how many documents there are. */
  total: number | undefined;
  /** The speed is measured from the first rows on, since a copy may wait long for its turn. */
  private start: { readonly done: number; readonly at: number } | undefined;

  /** It begins with what earlier runs have copied. */
  constructor(private done: number) {}

  /** Goes back to what is saved, after a fault. */
  restartAt(done: number): void {
    this.done = done;
    this.start = undefined;
  }

  /** The count does not dip between the write of a window and the save of its mark. */
  reach(done: number): void {
    if (done <= this.done) return;
    this.done = done;
    this.start ??= { done, at: performance.now() };
  }

  get view(): StreamView['copy'] {
    if (this.total === undefined) return null;
    const total = Math.round(this.total);
    const done = Math.min(this.done, total);
    const { start = { done, at: Infinity } } = this;
    const elapsedMs = performance.now() - start.at;
    const isKnown = done > start.done && elapsedMs >= MIN_SAMPLE_MS;
    const leftMs = isKnown ? Math.round(((total - done) * elapsedMs) / (done - start.done)) : null;
    return { done, total, ratio: total === 0 ? 1 : done / total, leftMs };
  }
}

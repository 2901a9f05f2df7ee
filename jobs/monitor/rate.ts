const SPAN_S = 10;

/** A count per second, over the last few seconds. */
export class Rate {
  /** What was added in each second, oldest first. */
  private readonly counts = new Map<number, number>();
  private readonly startedAt = performance.now();

  add(count: number): void {
    const second = Math.floor(performance.now() / 1000);
    this.counts.set(second, (this.counts.get(second) ?? 0) + count);
    for (const old of this.counts.keys()) if (old <= second - SPAN_S) this.counts.delete(old);
  }

  get perSecond(): number {
    const now = performance.now();
    const first = Math.floor(now / 1000) - SPAN_S + 1;
    let sum = 0;
    for (const [second, count] of this.counts) if (second >= first) sum += count;
    const seconds = (now - Math.max(first * 1000, this.startedAt)) / 1000;
    return Math.round((10 * sum) / Math.max(1, seconds)) / 10;
  }
}

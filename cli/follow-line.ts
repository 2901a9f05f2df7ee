import type { FollowProgress, FollowResult } from '../index.js';
import { plural } from '../src/support/text.js';
import { duration } from './progress.js';
import { countsText } from './results.js';
import { hasLiveStatus, log, status } from './terminal.js';

const REDRAW_MS = 500;
/** In a log the lines come ever more rarely, down to this, and only when there is news. */
const MAX_GAP_MS = 60_000;

/** One line for the streams that are still going: rewritten in place on a terminal, and added now and then elsewhere. */
export class FollowLine {
  private readonly going: Map<string, FollowProgress>;
  private readonly timer = setInterval(() => this.show(), REDRAW_MS).unref();
  private readonly failed = new Set<string>();
  private changedAt: number | undefined;
  private logged = { at: performance.now(), gapMs: 1000, counts: '' };

  constructor(names: readonly string[]) {
    this.going = new Map(names.map((stream) => [stream, { stream, rows: 0, deleted: 0 }]));
  }

  update(progress: FollowProgress): void {
    const last = this.going.get(progress.stream);
    if (progress.rows !== last?.rows || progress.deleted !== last.deleted) this.changedAt = performance.now();
    this.going.set(progress.stream, progress);
    this.failed.delete(progress.stream);
  }

  remove({ name, ok }: FollowResult): void {
    this.going.delete(name);
    if (!ok) this.failed.add(name);
  }

  end(): void {
    clearInterval(this.timer);
    status('');
  }

  private show(): void {
    const streams = [...this.going.values()];
    if (streams.length === 0) return;
    const total = (count: 'rows' | 'deleted'): number => streams.reduce((sum, stream) => sum + stream[count], 0);
    const label = streams.length === 1 ? streams[0].stream : plural(streams.length, 'stream');
    const failed = this.failed.size > 0 ? ` (${plural(this.failed.size, 'stream')} failed)` : '';
    const counts = `${label}: ${countsText(total('rows'), total('deleted'))}${failed}`;
    const now = performance.now();
    if (hasLiveStatus) {
      const age = this.changedAt === undefined ? '' : `, the last ${duration((now - this.changedAt) / 1000)} ago`;
      return status(counts + age);
    }
    const { at, gapMs } = this.logged;
    if (now - at < gapMs || counts === this.logged.counts) return;
    this.logged = { at: now, gapMs: Math.min(2 * gapMs, MAX_GAP_MS), counts };
    log(`${new Date().toISOString().replace(/\.\d+/, '')} ${counts}`);
  }
}

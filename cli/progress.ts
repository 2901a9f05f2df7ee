import type { ReadProgress } from '../index.js';
import { plural } from '../src/support/text.js';
import { log, status } from './terminal.js';

const BAR_WIDTH = 20;

function duration(seconds: number): string {
  return seconds < 90
    ? `${Math.ceil(seconds)} s`
    : seconds < 5400
      ? `${Math.round(seconds / 60)} min`
      : `${(seconds / 3600).toFixed(1)} h`;
}

/** Shows a long read: as a bar on a terminal, and as a plain line now and then elsewhere. */
export class Progress {
  private readonly isLive = process.stderr.isTTY && process.env.TERM !== 'dumb';
  private label = '';
  private startedAt = 0;
  private shownAt = performance.now();

  constructor(private readonly name: string) {}

  /** A batch run does not know its total, so each window has a bar of its own. */
  start(window: number): void {
    this.label = window > 0 ? `${this.name}, window ${window + 1}` : this.name;
    this.startedAt = performance.now();
  }

  update({ rows, estimatedTotal }: ReadProgress): void {
    const now = performance.now();
    if (now - this.shownAt < (this.isLive ? 100 : 5000)) return;
    this.shownAt = now;
    const rate = (rows * 1000) / (now - this.startedAt);
    const share = estimatedTotal && rows > 0 ? Math.min(1, rows / estimatedTotal) : undefined;
    const left =
      share === undefined ? [] : [`${Math.floor(share * 100)}%`, `${duration(((1 / share - 1) * rows) / rate)} left`];
    const facts = [plural(rows, 'row'), `${plural(Math.round(rate), 'row')}/s`, ...left].join(', ');
    if (!this.isLive) return log(`${this.label}: ${facts}`);
    status(
      `${this.label} ${share === undefined ? '' : `[${'#'.repeat(Math.round(share * BAR_WIDTH)).padEnd(BAR_WIDTH, '-')}] `}${facts}`,
    );
  }

  end(): void {
    status('');
  }
}

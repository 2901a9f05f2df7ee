import type { JobProgress } from '../index.js';
import { plural } from '../src/support/text.js';
import { hasLiveArea, log, status } from './terminal.js';

const BAR_WIDTH = 20;
const DAY_S = 86_400;

function duration(seconds: number): string {
  if (seconds < 90) return `${Math.ceil(seconds)} s`;
  return seconds < 5400 ? `${Math.round(seconds / 60)} min` : `${(seconds / 3600).toFixed(1)} h`;
}

export function span(ms: number): string {
  const seconds = Math.max(0, ms) / 1000;
  if (seconds > 365 * DAY_S) return 'over a year';
  return seconds < 2 * DAY_S ? duration(seconds) : `${Math.round(seconds / DAY_S)} days`;
}

export function bar(ratio: number, width: number): string {
  return `[${'#'.repeat(Math.round(ratio * width)).padEnd(width, '-')}]`;
}

/** Shows a long read: as a bar on a terminal, and as a plain line now and then elsewhere. */
export class Progress {
  private shownAt = performance.now();

  update({ stream, windowIndex, rows, estimatedTotal, elapsedMs }: JobProgress): void {
    if (!this.isDue()) return;
    // A batch run does not know its total, so each window has a bar of its own.
    const label = windowIndex > 0 ? `${stream}, window ${windowIndex + 1}` : stream;
    const rate = (rows * 1000) / elapsedMs;
    const share = estimatedTotal && rows > 0 ? Math.min(1, rows / estimatedTotal) : undefined;
    const left =
      share === undefined ? [] : [`${Math.floor(share * 100)}%`, `${duration(((1 / share - 1) * rows) / rate)} left`];
    const facts = [plural(rows, 'row'), `${plural(Math.round(rate), 'row')}/s`, ...left].join(', ');
    if (!hasLiveArea()) return log(`${label}: ${facts}`);
    status(`${label} ${share === undefined ? '' : `${bar(share, BAR_WIDTH)} `}${facts}`);
  }

  /** For work that has no bar. */
  say(text: string): void {
    if (this.isDue()) (hasLiveArea() ? status : log)(text);
  }

  end(): void {
    status('');
  }

  private isDue(): boolean {
    const now = performance.now();
    if (now - this.shownAt < (hasLiveArea() ? 100 : 5000)) return false;
    this.shownAt = now;
    return true;
  }
}

import type { StreamView, ViewSource } from '../jobs/monitor/view.js';
import { plural, printable } from '../src/support/text.js';
import { BEHIND_MS, copyText, followTable } from './follow-table.js';
import { span } from './progress.js';
import { countsText } from './results.js';
import { hasLiveArea, liveArea, log } from './terminal.js';

const REDRAW_MS = 500;
/** In a log the lines come ever more rarely, down to this, and only when there is news. */
const MAX_GAP_MS = 60_000;
const MAX_COPIES = 5;

function totalsLine(streams: readonly StreamView[]): string[] {
  const going = streams.filter(({ activity }) => !['failed', 'done', 'stopped'].includes(activity));
  if (going.length === 0) return [];
  const rows = going.reduce((sum, stream) => sum + stream.rows + stream.rowsInHand, 0);
  const deleted = going.reduce((sum, stream) => sum + stream.deleted, 0);
  const lagMs = going.reduce((longest, stream) => Math.max(longest, stream.lagMs ?? 0), 0);
  const failed = streams.filter(({ activity }) => activity === 'failed').length;
  const parts = [
    `${going.length === 1 ? printable(going[0].name) : plural(going.length, 'stream')}: ${countsText(rows, deleted)}`,
    lagMs >= BEHIND_MS && `, lag ${span(lagMs)}`,
    failed > 0 && ` (${plural(failed, 'stream')} failed)`,
  ];
  return [parts.filter(Boolean).join('')];
}

function copyLines(streams: readonly StreamView[]): string[] {
  return streams
    .filter(({ activity, copy }) => activity === 'copying' && copy)
    .sort((a, b) => b.rowsPerSecond - a.rowsPerSecond)
    .slice(0, MAX_COPIES)
    .map(({ name, copy }) => `${printable(name)}: copying about ${plural(copy!.total, 'row')}, ${copyText(copy!)}`);
}

function tableDrawer(view: ViewSource): () => void {
  return () => liveArea.show((size) => followTable(view().streams, size, !process.env.NO_COLOR));
}

function lineLogger(view: ViewSource): () => void {
  let last = { at: performance.now(), gapMs: 1000, text: '' };
  return () => {
    const now = performance.now();
    if (now - last.at < last.gapMs) return;
    const { streams } = view();
    const lines = [...copyLines(streams), ...totalsLine(streams)];
    const text = lines.join('\n');
    if (text === last.text) return;
    last = { at: now, gapMs: Math.min(2 * last.gapMs, MAX_GAP_MS), text };
    for (const line of lines) log(line);
  };
}

/** Shows the streams until the result is called: as a table on a terminal, and as a few lines now and then elsewhere. */
export function showProgress(view: ViewSource): () => void {
  const timer = setInterval(hasLiveArea() ? tableDrawer(view) : lineLogger(view), REDRAW_MS).unref();
  return () => {
    clearInterval(timer);
    liveArea.hide();
  };
}

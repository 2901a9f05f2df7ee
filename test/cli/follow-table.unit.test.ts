import { stripVTControlCharacters } from 'node:util';
import stringWidth from 'string-width';
import { expect, it } from 'vitest';
import { followTable } from '../../cli/follow-table.js';
import type { StreamView } from '../../jobs/monitor/view.js';

function stream(name: string, facts: Partial<StreamView> = {}): StreamView {
  const counts = { rows: 1200, rowsInHand: 0, deleted: 3, rowsPerSecond: 0, lagMs: 0 };
  return { name, activity: 'following', state: 'current', copy: null, error: null, ...counts, ...facts } as StreamView;
}

const STREAMS = [
  stream('users', { rowsPerSecond: 0.4 }),
  stream('events', {
    activity: 'copying',
    rowsInHand: 34,
    copy: { done: 37, total: 100, ratio: 0.37, leftMs: 120_000 },
  }),
  stream('orders', { lagMs: 42_000 }),
  stream('carts', { activity: 'failed', lagMs: null, error: { reason: 'historyLost', at: new Date() } }),
];

it('shows the streams in the order of the job, and paints only if asked', () => {
  const size = { columns: 100, rows: 24 };
  const plain = followTable(STREAMS, size, false);
  expect(plain).toEqual([
    '',
    'stream  state         rows  deleted   rows/s     lag',
    'users   following    1,200        3      0.4     0 s',
    'events  copying      1,234        3        0     0 s  [#######-------------] 37%, 2 min left',
    'orders  behind       1,200        3        0    42 s',
    'carts   failed       1,200        3        0       -  historyLost',
  ]);
  const painted = followTable(STREAMS, size, true);
  expect(painted[5]).toContain('\x1b[31mfailed\x1b[0m');
  expect(painted.map((line) => stripVTControlCharacters(line))).toEqual(plain);
});

it('puts first those that need attention, if not all fit', () => {
  const idle = Array.from({ length: 496 }, (_, i) => stream(`idle${i}`));
  const lines = followTable([...idle, ...STREAMS], { columns: 80, rows: 10 }, false);
  expect(lines.slice(2, -1).map((line) => line.split(' ')[0])).toEqual(['carts', 'orders', 'events', 'users', 'idle0']);
  expect(lines.at(-1)).toBe('5 of 500 streams: 1 failed, 1 behind, 1 copying, 497 following');
});

it('fits any terminal, and keeps a name as text', () => {
  const streams = [stream(`\x1b[2J\n東京${'x'.repeat(40)}`), ...STREAMS];
  for (let columns = 1; columns < 130; columns += 3) {
    for (const rows of [1, 3, 5, 24]) {
      const lines = followTable(streams, { columns, rows }, false);
      expect(lines.length).toBeLessThanOrEqual(rows);
      expect(Math.max(...lines.map((line) => stringWidth(line)))).toBeLessThanOrEqual(columns);
      expect(lines.join('')).not.toMatch(/\p{Cc}/u);
    }
  }
});

import { describe, expect, it } from 'vitest';
import { planCompaction, type FileUsage } from '../../../src/targets/lake/compaction.js';

const ROUTINE = { isThorough: false, eraseUpTo: -1 };

function file(rows: number, more: Partial<FileUsage> = {}): FileUsage {
  return { partition: '', bytes: rows * 100, rows, deadRows: 0, writtenAt: 0, ...more };
}

describe('choosing files to compact', () => {
  it.each([1, 100, 5000])('keeps few files over 2,000 windows of %i rows, and rewrites a row a few times', (rows) => {
    let files = [file(1_000_000)];
    let [most, rewritten] = [0, 0];
    for (let window = 0; window < 2000; window++) {
      files.push(file(rows));
      for (const group of planCompaction(files, ROUTINE).flat()) {
        const merged = file(group.reduce((sum, each) => sum + each.rows, 0));
        files = [...files.filter((each) => !group.includes(each)), merged];
        rewritten += merged.rows;
      }
      most = Math.max(most, files.length);
    }
    expect(most).toBeLessThanOrEqual(50);
    expect(rewritten / 2000).toBeLessThan(4 * rows + 64);
  });

  it('lets files with many rows gather until they fill one, and leaves a full one alone however few bytes it has', () => {
    const planFor = (count: number, rows: number, bytes: number) =>
      planCompaction(
        Array.from({ length: count }, () => file(rows, { bytes })),
        ROUTINE,
      )
        .flat()
        .map(({ length }) => length);
    expect([planFor(19, 1e5, 3e6), planFor(20, 1e5, 3e6), planFor(7, 1e5, 1e7)]).toEqual([[], [20], [7]]);
    expect(planFor(8, 2e6, 8e6)).toEqual([]);
  });

  it('takes a file for many dead rows, or for one that may be old', () => {
    const many = file(1e6, { deadRows: 250_000, writtenAt: 9, partition: 'a' });
    const old = file(1e6, { deadRows: 1, writtenAt: 5, partition: 'b' });
    const others = [file(1e6, { deadRows: 1, writtenAt: 6 }), file(1e6), file(10, { deadRows: 5, writtenAt: 9 })];
    expect(planCompaction([many, old, ...others], { ...ROUTINE, eraseUpTo: 5 })).toEqual([[[many]], [[old]]]);
  });

  it('merges within partitions, and leaves alone what it cannot improve', () => {
    const [a, b, lone] = [file(1), file(9000), file(1, { partition: 'other' })];
    expect(planCompaction([a, lone, b], ROUTINE)).toEqual([]);
    expect(planCompaction([a, lone, b], { isThorough: true, eraseUpTo: Infinity })).toEqual([[[a, b]]]);
  });
});

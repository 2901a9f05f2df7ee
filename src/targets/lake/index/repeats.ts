import { ENTRY_WORDS, isSameDigest, OWNER } from './digests.js';
import type { Slice } from './sidecar.js';

interface Written {
  readonly slice: number;
  readonly row: number;
  readonly arrival: number;
}

/**
 * Reports each row whose id arrived again later. The owner of each `sorted` entry is its place in the slices laid end to
 * end. Those beyond them are no rows, and are passed over.
 */
export function reportRepeats(
  sorted: Uint32Array,
  slices: readonly Slice[],
  onRepeated: (slice: number, row: number) => void,
): void {
  let total = 0;
  const ends = slices.map(({ arrivals }) => (total += arrivals.length));
  const rowAt = (at: number): Written => {
    const slice = firstAbove(ends, sorted[at + OWNER]);
    const { entries, arrivals } = slices[slice];
    const item = sorted[at + OWNER] - (ends[slice] - arrivals.length);
    return { slice, row: entries[ENTRY_WORDS * item + OWNER], arrival: arrivals[item] };
  };
  for (const [start, end] of runsIn(sorted)) {
    // Nearly always a run is one id, or two.
    const latest: { readonly at: number; row: Written }[] = [];
    for (let at = start; at < end && sorted[at + OWNER] < total; at += ENTRY_WORDS) {
      const row = rowAt(at);
      const rival = latest.find((each) => isSameDigest(sorted, each.at, sorted, at));
      if (!rival) {
        latest.push({ at, row });
        continue;
      }
      const isLater = row.slice === rival.row.slice || row.arrival >= rival.row.arrival;
      const loser = isLater ? rival.row : row;
      if (isLater) rival.row = row;
      onRepeated(loser.slice, loser.row);
    }
  }
}

export function hasRepeats(sorted: Uint32Array): boolean {
  for (const [start, end] of runsIn(sorted))
    for (let at = start; at < end; at += ENTRY_WORDS)
      for (let other = start; other < at; other += ENTRY_WORDS)
        if (isSameDigest(sorted, at, sorted, other)) return true;
  return false;
}

/** Where several entries have the same first word. */
function* runsIn(sorted: Uint32Array): Generator<[start: number, end: number]> {
  for (let start = nextRun(sorted, 0), end; start < sorted.length; start = nextRun(sorted, end)) {
    end = start + 2 * ENTRY_WORDS;
    while (end < sorted.length && sorted[end] === sorted[start]) end += ENTRY_WORDS;
    yield [start, end];
  }
}

function nextRun(sorted: Uint32Array, from: number): number {
  for (let at = from; at + ENTRY_WORDS < sorted.length; at += ENTRY_WORDS)
    if (sorted[at] === sorted[at + ENTRY_WORDS]) return at;
  return sorted.length;
}

function firstAbove(ascending: readonly number[], value: number): number {
  let low = 0;
  for (let high = ascending.length - 1; low < high;) {
    const middle = (low + high) >>> 1;
    if (ascending[middle] > value) high = middle;
    else low = middle + 1;
  }
  return low;
}

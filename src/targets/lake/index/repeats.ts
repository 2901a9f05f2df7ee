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
  for (let start = 0, end = 0; start < sorted.length; start = end) {
    do end += ENTRY_WORDS;
    while (end < sorted.length && sorted[end] === sorted[start]);
    if (end - start === ENTRY_WORDS) continue;
    // These share their first word. Nearly always they are one id, or two.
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

function firstAbove(ascending: readonly number[], value: number): number {
  let low = 0;
  for (let high = ascending.length - 1; low < high;) {
    const middle = (low + high) >>> 1;
    if (ascending[middle] > value) high = middle;
    else low = middle + 1;
  }
  return low;
}

import { plural, printable, shorten } from '../support/text.js';

/** Keys that are data would otherwise fill the memory. */
export const MAX_PATHS = 1000;
const MAX_SHOWN = 20;

export type PathCount = readonly [path: string, documents: number];

/** In how many documents each path was found. */
export class PathCounts {
  documents = 0;
  private readonly counts = new Map<string, { documents: number; last: number }>();

  addDocument(paths: readonly string[]): void {
    const document = ++this.documents;
    for (const path of paths) {
      const count = this.counts.get(path);
      if (!count && this.counts.size < MAX_PATHS) this.counts.set(path, { documents: 1, last: document });
      if (!count || count.last === document) continue;
      count.documents++;
      count.last = document;
    }
  }

  paths(): string[] {
    return [...this.counts.keys()];
  }

  entries(): PathCount[] {
    return [...this.counts].map(([path, { documents }]) => [path, documents]);
  }

  toString(): string {
    return listCounts(this.entries());
  }
}

/** Adds up the counts of each path, and puts the commonest first. */
export function mergeCounts(counts: readonly PathCount[]): PathCount[] {
  const sums = new Map<string, number>();
  for (const [path, documents] of counts) sums.set(path, (sums.get(path) ?? 0) + documents);
  return [...sums].sort(([, a], [, b]) => b - a);
}

/** `isComplete` is false for counts of which only the commonest were kept. */
export function listCounts(counts: readonly PathCount[], isComplete: boolean = true): string {
  const shown = mergeCounts(counts)
    .slice(0, MAX_SHOWN)
    .map(([path, documents]) => `${printable(shorten(path, 200))} (${documents})`);
  const rest = counts.length - shown.length;
  const more = `${counts.length === MAX_PATHS ? 'at least ' : ''}${plural(rest, 'other path')}`;
  return rest > 0 ? `${shown.join(', ')} and ${isComplete ? more : 'others'}` : shown.join(', ');
}

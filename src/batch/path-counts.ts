import { plural, printable, shorten } from '../support/text.js';

/** Keys that are data would otherwise fill the memory. */
const MAX_PATHS = 1000;
const MAX_SHOWN = 20;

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

  /** The commonest first. */
  toString(): string {
    const sorted = [...this.counts].sort(([, a], [, b]) => b.documents - a.documents);
    const shown = sorted
      .slice(0, MAX_SHOWN)
      .map(([path, { documents }]) => `${printable(shorten(path, 200))} (${documents})`);
    const rest = sorted.length - shown.length;
    const more = `${sorted.length === MAX_PATHS ? 'at least ' : ''}${plural(rest, 'other path')}`;
    return rest > 0 ? `${shown.join(', ')} and ${more}` : shown.join(', ');
  }
}

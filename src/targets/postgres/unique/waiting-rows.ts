import type { Chunk } from '../chunks.js';
import type { Rows } from '../rows.js';

/** Rows that are yet to be written, in the order in which they came. */
export class WaitingRows {
  private readonly places = new Map<Chunk, Set<number>>();
  private readonly ids = new Set<string>();

  constructor(private readonly idColumns: readonly number[]) {}

  get count(): number {
    return [...this.places.values()].reduce((sum, { size }) => sum + size, 0);
  }

  get isEmpty(): boolean {
    return this.ids.size === 0;
  }

  /** The memory that they keep in use. */
  get bytes(): number {
    return [...this.places.keys()].reduce((sum, { rows }) => sum + rows.size, 0);
  }

  /** `rows` are some of the chunk's. */
  add(chunk: Chunk, rows: Rows, row: number): void {
    if (!this.places.has(chunk)) this.places.set(chunk, new Set());
    this.places.get(chunk)!.add(rows.places[row]);
    this.ids.add(rows.keyOf(row, this.idColumns));
  }

  /** Those of the rows that may be written now. One whose id waits joins it, so that the last of an id still wins. */
  sift(chunk: Chunk, rows: Rows): Rows {
    if (this.isEmpty) return rows;
    return rows.pick((row) => {
      const waits = this.ids.has(rows.keyOf(row, this.idColumns));
      if (waits) this.add(chunk, rows, row);
      return !waits;
    });
  }

  /** Forgets the rows with these ids. */
  drop(others: Rows, idColumns: readonly number[] = this.idColumns): void {
    const keys = Array.from(others.places, (_, row) => others.keyOf(row, idColumns));
    const gone = new Set(keys.filter((key) => this.ids.delete(key)));
    if (gone.size === 0) return;
    for (const [{ rows }, places] of this.places)
      for (const [row, place] of rows.places.entries())
        if (places.has(place) && gone.has(rows.keyOf(row, this.idColumns))) places.delete(place);
  }

  get chunks(): Chunk[] {
    const all = [...this.places].map(([chunk, places]) => chunk.pick((place) => places.has(place)));
    return all.filter(({ rows }) => rows.count > 0);
  }

  take(): Chunk[] {
    const { chunks } = this;
    this.places.clear();
    this.ids.clear();
    return chunks;
  }
}

import { MIB } from '../../../support/limits.js';
import { sideBySide } from '../../../support/side-by-side.js';
import type { Storage } from '../../files/storage/storage.js';
import { ENTRY_WORDS, isSameDigest, OWNER } from './digests.js';
import { Layout, Section, wordsOf } from './layout.js';
import { sectionCache } from './section-cache.js';

/** A request costs about as much as reading this many bytes. */
const REQUEST_BYTES = 128 * 1024;
const MAX_REQUEST_BYTES = 2 * MIB;
const REQUESTS_AT_ONCE = 4;

export class DamagedSidecar extends Error {
  constructor(name: string) {
    super(`the index file ${name} is missing or damaged`);
  }
}

/** Entries in their sorted order, whose owners are rows, and the arrivals of those rows. */
export interface Slice {
  readonly entries: Uint32Array;
  readonly arrivals: Uint32Array;
}

/** Some pages, with their first item at the start of `bytes`. */
type OnPages = (bytes: Uint8Array, firstItem: number, pages: readonly number[]) => void;

type Source = { read(name: string, part: { from: number; length: number }): Promise<Uint8Array | undefined> };

async function readAligned(storage: Source, name: string, from: number, length: number): Promise<Uint8Array> {
  const bytes = (length > 0 && (await storage.read(name, { from, length }))) || new Uint8Array(0);
  return bytes.byteOffset % 4 === 0 ? bytes : new Uint8Array(bytes);
}

/** The index of one data file. It reads only the pages that a lookup needs, and throws `DamagedSidecar` for a bad one. */
export class Sidecar {
  /** For each section, what reading its pages has cost so far, in bytes. These are also its keys in the cache. */
  private readonly costs = Object.values(Section).map(() => ({ bytes: 0 }));

  /** `start` has the first bytes of the sidecar, which are all of a small one. */
  private constructor(
    private readonly storage: Source,
    private readonly name: string,
    private readonly layout: Layout,
    start: Uint8Array,
  ) {
    for (const section of Object.values(Section)) {
      const end = layout.offsetOf(section, layout.pages);
      if (end <= start.length) this.hold(section, new Uint8Array(start.subarray(layout.offsetOf(section, 0), end)));
    }
  }

  static async open(storage: Storage, name: string, stamp: Uint32Array): Promise<Sidecar> {
    let start = await readAligned(storage, name, 0, REQUEST_BYTES);
    if (start.length === REQUEST_BYTES && Layout.sizeOf(start) > REQUEST_BYTES)
      start = await readAligned(storage, name, 0, Layout.sizeOf(start));
    const layout = Layout.parse(start, stamp);
    if (!layout) throw new DamagedSidecar(name);
    return new Sidecar(storage, name, layout, start);
  }

  /** Here `arrivals` is in the order of the rows. */
  static async write(
    storage: Storage,
    name: string,
    stamp: Uint32Array,
    { entries, arrivals }: Slice,
  ): Promise<Sidecar> {
    const parts = Layout.encode(entries, arrivals, stamp);
    const isSmall = entries.byteLength < REQUEST_BYTES;
    const chunks = isSmall ? [Buffer.concat(parts)] : parts;
    await storage.write(
      name,
      (async function* () {
        yield* chunks;
      })(),
    );
    return new Sidecar(storage, name, Layout.parse(parts[0], stamp)!, chunks[0]);
  }

  /** As `write`, but it lives in memory alone. */
  static inMemory(name: string, stamp: Uint32Array, { entries, arrivals }: Slice): Sidecar {
    const bytes = Buffer.concat(Layout.encode(entries, arrivals, stamp));
    const source: Source = { read: async (_, { from, length }) => bytes.subarray(from, from + length) };
    return new Sidecar(source, name, Layout.parse(bytes, stamp)!, new Uint8Array(0));
  }

  get rows(): number {
    return this.layout.rows;
  }

  /** Reports each row that has one of these sorted digests, in any order. */
  async find(wanted: Uint32Array, onRow: (row: number) => void): Promise<void> {
    const { layout } = this;
    const pages: number[] = [];
    /** For each page, the place of its first wanted digest. */
    const firstWanted = new Map<number, number>();
    for (let at = 0, last = -1; at < wanted.length; at += ENTRY_WORDS) {
      const page = layout.pageOf(wanted[at]);
      if (page === last) continue;
      pages.push((last = page));
      firstWanted.set(page, at);
    }
    /** For each page, pairs of a wanted digest's place and an item that may have it. */
    const candidates = new Map<number, number[]>();
    await this.read(Section.Filter, pages, (bytes, firstItem, some) => {
      const filter = new Uint16Array(bytes.buffer, bytes.byteOffset, bytes.length / 2);
      for (const page of some) {
        const pairs = this.passing(filter, firstItem, page, wanted, firstWanted.get(page)!);
        if (pairs.length > 0) candidates.set(page, pairs);
      }
    });
    const likely = pages.filter((page) => candidates.has(page));
    await this.read(Section.Entries, likely, (bytes, firstItem, some) => {
      const entries = wordsOf(bytes);
      for (const page of some) {
        const pairs = candidates.get(page)!;
        for (let i = 0; i < pairs.length; i += 2) {
          const at = ENTRY_WORDS * (pairs[i + 1] - firstItem);
          if (isSameDigest(wanted, pairs[i], entries, at)) onRow(entries[at + OWNER]);
        }
      }
    });
  }

  /** The entries whose first word is from `low` to `high`, and the arrival of each. */
  async slice(low: number, high: number): Promise<Slice> {
    const first = this.layout.pageOf(low);
    const end = this.layout.pageOf(high) + 1;
    const entries = wordsOf(await this.readRange(Section.Entries, first, end));
    const arrivals = wordsOf(await this.readRange(Section.Arrivals, first, end));
    let from = 0;
    let to = arrivals.length;
    while (from < to && entries[ENTRY_WORDS * from] < low) from++;
    while (from < to && entries[ENTRY_WORDS * (to - 1)] > high) to--;
    return { entries: entries.subarray(ENTRY_WORDS * from, ENTRY_WORDS * to), arrivals: arrivals.subarray(from, to) };
  }

  release(): void {
    for (const key of this.costs) sectionCache.delete(key);
  }

  private passing(filter: Uint16Array, firstItem: number, page: number, wanted: Uint32Array, at: number): number[] {
    const { layout } = this;
    const pairs: number[] = [];
    const end = layout.firstItem(page + 1) - firstItem;
    let next = layout.firstItem(page) - firstItem;
    for (; at < wanted.length && layout.pageOf(wanted[at]) === page; at += ENTRY_WORDS) {
      const bits = layout.filterBitsOf(wanted[at]);
      while (next < end && filter[next] < bits) next++;
      for (let item = next; item < end && filter[item] === bits; item++) pairs.push(at, firstItem + item);
    }
    return pairs;
  }

  /** Reads these ascending pages, with one request for those that lie close together. */
  private async read(section: Section, pages: readonly number[], onPages: OnPages): Promise<void> {
    if (pages.length === 0) return;
    const { layout } = this;
    const whole = await this.wholeIfWorthIt(section);
    if (whole) return onPages(whole, 0, pages);
    const runs: number[][] = [];
    for (const page of pages) {
      const run = runs.at(-1);
      const isNear = run && layout.sizeOf(section, run.at(-1)! + 1, page) <= REQUEST_BYTES;
      if (isNear && layout.sizeOf(section, run[0], page) < MAX_REQUEST_BYTES) run.push(page);
      else runs.push([page]);
    }
    await sideBySide(runs, REQUESTS_AT_ONCE, async (run) => {
      const bytes = await this.fetch(section, run[0], run.at(-1)! + 1);
      this.costs[section].bytes += REQUEST_BYTES + bytes.length;
      for (const page of run) this.check(bytes, section, run[0], page);
      onPages(bytes, layout.firstItem(run[0]), run);
    });
  }

  /** A section is kept once its pages have cost as much as all of it. So a single run reads no more than it needs. */
  private async wholeIfWorthIt(section: Section): Promise<Uint8Array | undefined> {
    const { layout } = this;
    const cost = this.costs[section];
    const held = sectionCache.get(cost);
    const size = layout.sizeOf(section, 0, layout.pages);
    if (held || cost.bytes + REQUEST_BYTES < size || !sectionCache.hasRoom(section, size)) return held;
    const bytes = await this.fetch(section, 0, layout.pages);
    this.hold(section, bytes);
    return bytes;
  }

  private async readRange(section: Section, first: number, end: number): Promise<Uint8Array> {
    const { layout } = this;
    const held = sectionCache.get(this.costs[section]);
    if (held) return held.subarray(layout.sizeOf(section, 0, first), layout.sizeOf(section, 0, end));
    const bytes = await this.fetch(section, first, end);
    for (let page = first; page < end; page++) this.check(bytes, section, first, page);
    return bytes;
  }

  private async fetch(section: Section, first: number, end: number): Promise<Uint8Array> {
    const length = this.layout.sizeOf(section, first, end);
    const bytes = await readAligned(this.storage, this.name, this.layout.offsetOf(section, first), length);
    if (bytes.length < length) throw new DamagedSidecar(this.name);
    return bytes;
  }

  private hold(section: Section, bytes: Uint8Array): void {
    for (let page = 0; page < this.layout.pages; page++) this.check(bytes, section, 0, page);
    sectionCache.offer(this.costs[section], section, bytes);
  }

  private check(bytes: Uint8Array, section: Section, first: number, page: number): void {
    if (!this.layout.isIntact(bytes, section, first, page)) throw new DamagedSidecar(this.name);
  }
}

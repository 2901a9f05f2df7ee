import { crc32 } from 'node:zlib';
import { ENTRY_WORDS, OWNER } from './digests.js';

/**
 * A sidecar has a header, a directory and three sections, all little-endian. Each section has an item for each row of the
 * data file, in the order of their digests. The first bits of a digest give its page, which has a checksum in each section.
 */
export const Section = {
  /** The 16 bits of the digest after those of the page. It rules out nearly all absent ids, at an eighth of the size. */
  Filter: 0,
  /** The digest, and the row's position in the file. */
  Entries: 1,
  /** The row's place in its write. */
  Arrivals: 2,
} as const;
export type Section = (typeof Section)[keyof typeof Section];

const ITEM_BYTES = [2, 4 * ENTRY_WORDS, 4] as const;
/** The words of the header. The checksum covers the rest of it, and the directory. */
const HEADER = { checksum: 0, stamp: 1, rows: 3, words: 4 };
/** For each page: where its items end, and its checksums. */
const PAGE_WORDS = 1 + ITEM_BYTES.length;
const ROWS_PER_PAGE = 256;
const MAX_PAGE_BITS = 16;

export const wordsOf = ({ buffer, byteOffset, length }: Uint8Array): Uint32Array =>
  new Uint32Array(buffer, byteOffset, length >>> 2);
const bytesOf = ({ buffer, byteOffset, byteLength }: ArrayBufferView): Uint8Array =>
  new Uint8Array(buffer, byteOffset, byteLength);

const pageBitsFor = (rows: number): number =>
  Math.min(MAX_PAGE_BITS, Math.ceil(Math.log2(Math.max(2, rows / ROWS_PER_PAGE))));

function inOrderOf(entries: Uint32Array, byRow: Uint32Array): Uint32Array {
  const ordered = new Uint32Array(byRow.length);
  for (let item = 0; item < ordered.length; item++) ordered[item] = byRow[entries[ENTRY_WORDS * item + OWNER]];
  return ordered;
}

/** The header and the directory of a sidecar: where everything lies in it. */
export class Layout {
  readonly rows: number;
  readonly pages: number;
  private readonly pageBits: number;

  private constructor(private readonly words: Uint32Array) {
    this.rows = words[HEADER.rows];
    this.pageBits = pageBitsFor(this.rows);
    this.pages = 2 ** this.pageBits;
  }

  /** The size of the header and the directory, from the first bytes of a sidecar. */
  static sizeOf(start: Uint8Array): number {
    return Layout.sizeFor(wordsOf(start)[HEADER.rows] ?? 0);
  }

  private static sizeFor(rows: number): number {
    return 4 * (HEADER.words + PAGE_WORDS * 2 ** pageBitsFor(rows));
  }

  /** Undefined if the bytes are damaged, or have another stamp: two words that say what the sidecar was made of, and how. */
  static parse(start: Uint8Array, stamp: Uint32Array): Layout | undefined {
    const size = Layout.sizeOf(start);
    if (start.length < size) return undefined;
    const words = wordsOf(start.subarray(0, size)).slice();
    const isWhole = words[HEADER.checksum] === crc32(start.subarray(4, size));
    return isWhole && stamp.every((word, i) => word === words[HEADER.stamp + i]) ? new Layout(words) : undefined;
  }

  /** The parts of the sidecar for these sorted entries. `arrivals` is in the order of the rows. */
  static encode(entries: Uint32Array, arrivals: Uint32Array, stamp: Uint32Array): Uint8Array[] {
    const rows = arrivals.length;
    const words = new Uint32Array(Layout.sizeFor(rows) / 4);
    words.set(stamp, HEADER.stamp);
    words[HEADER.rows] = rows;
    const layout = new Layout(words);
    const sections = [layout.paginate(entries), entries, inOrderOf(entries, arrivals)].map(bytesOf);
    for (let page = 0; page < layout.pages; page++) {
      const at = HEADER.words + PAGE_WORDS * page;
      words[at] ||= layout.firstItem(page);
      for (const section of Object.values(Section))
        words[at + 1 + section] = crc32(layout.cut(sections[section], section, 0, page));
    }
    words[HEADER.checksum] = crc32(bytesOf(words).subarray(4));
    return [bytesOf(words), ...sections];
  }

  /** By the first word of a digest. */
  pageOf(word: number): number {
    return word >>> (32 - this.pageBits);
  }

  filterBitsOf(word: number): number {
    return (word << this.pageBits) >>> 16;
  }

  firstItem(page: number): number {
    return page === 0 ? 0 : this.words[HEADER.words + PAGE_WORDS * (page - 1)];
  }

  /** Where a page of a section starts in the sidecar. */
  offsetOf(section: Section, page: number): number {
    let offset = this.words.byteLength;
    for (let earlier = 0; earlier < section; earlier++) offset += this.rows * ITEM_BYTES[earlier];
    return offset + this.firstItem(page) * ITEM_BYTES[section];
  }

  /** The size of the pages from `first` to before `end`. */
  sizeOf(section: Section, first: number, end: number): number {
    return (this.firstItem(end) - this.firstItem(first)) * ITEM_BYTES[section];
  }

  /** `bytes` start at the page `first`. */
  isIntact(bytes: Uint8Array, section: Section, first: number, page: number): boolean {
    const own = this.cut(bytes, section, first, page);
    return own.length === 0 || crc32(own) === this.words[HEADER.words + PAGE_WORDS * page + 1 + section];
  }

  /** Notes where each page ends, unless it is empty, and gives the filter. */
  private paginate(entries: Uint32Array): Uint16Array {
    const filter = new Uint16Array(this.rows);
    for (let item = 0; item < filter.length; item++) {
      const word = entries[ENTRY_WORDS * item];
      filter[item] = this.filterBitsOf(word);
      this.words[HEADER.words + PAGE_WORDS * this.pageOf(word)] = item + 1;
    }
    return filter;
  }

  private cut(bytes: Uint8Array, section: Section, first: number, page: number): Uint8Array {
    return bytes.subarray(this.sizeOf(section, first, page), this.sizeOf(section, first, page + 1));
  }
}

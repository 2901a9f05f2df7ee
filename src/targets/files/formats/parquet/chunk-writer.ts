import { crc32 } from 'node:zlib';
import { BsonOutput } from '../../../../bson/output.js';
import type { VarBytesVector } from '../../../../codec/var-bytes.js';
import { packBits, type Vector } from '../../../../codec/vector.js';
import { TextOutput } from '../../../../json/output.js';
import type { EncoderHints } from '../encoder.js';
import { Dictionary } from './dictionary.js';
import type { Leaf } from './layout.js';
import { dataPageHeader, dictionaryPageHeader, PLAIN, RLE_DICTIONARY, type Chunk } from './metadata.js';
import { writePlain } from './plain.js';
import { bitsFor, RunEncoder } from './runs.js';
import { Scratch } from './scratch.js';
import type { Entries } from './shred.js';
import { compress } from './snappy.js';
import { rangeFor, type Range } from './statistics.js';

/** A page ends with the first row that reaches either. */
const PAGE_BYTES = 120 * 1024;
const PAGE_ENTRIES = 65_536;
/** About what an ObjectId or a decimal takes as text. */
const TEXT_BYTES = 28;
/** About what the objects of a column take. */
const OWN_BYTES = 1024;
/** If a first page has so many values and none twice, the column probably has too many for a dictionary. */
const TELLING_VALUES = 1024;

const numbers = new Scratch();
const indexRuns = new RunEncoder(0);
const body = new BsonOutput();

/** Makes one column of one row group. It holds the open page as PLAIN values, and the earlier pages compressed. */
export class ChunkWriter {
  /** Of the finished pages. */
  uncompressedSize = 0;
  private size = 0;
  private readonly parts: Uint8Array[] = [];
  private plainPages = 0;
  private indexedPages = 0;
  private entries = 0;
  private nulls = 0;
  private readonly range: Range;

  private dictionary: Dictionary | undefined;
  private mayIndex: boolean;
  private dictionarySize = 0;

  private readonly values = new TextOutput(32);
  private readonly definitions: RunEncoder | undefined;
  private readonly repetitions: RunEncoder | undefined;
  private pageEntries = 0;
  private pageValues = 0;

  constructor(
    private readonly leaf: Leaf,
    private readonly hasChecksums: boolean,
    private readonly hints: EncoderHints,
  ) {
    this.range = rangeFor(leaf);
    this.mayIndex = leaf.element.type !== 'BOOLEAN';
    if (leaf.maxDefinition > 0) this.definitions = new RunEncoder(bitsFor(leaf.maxDefinition));
    if (leaf.maxRepetition > 0) this.repetitions = new RunEncoder(bitsFor(leaf.maxRepetition));
  }

  get heldBytes(): number {
    const levels = (this.definitions?.output.bytes.length ?? 0) + (this.repetitions?.output.bytes.length ?? 0);
    return OWN_BYTES + this.size + this.values.bytes.length + levels + (this.dictionary?.heldBytes ?? 0);
  }

  add(vector: Vector, entries: Entries): void {
    for (let from = 0; from < entries.count;) {
      from = this.fillPage(vector, entries, from);
      if (from < entries.count || this.values.length >= PAGE_BYTES) this.endPage(false);
    }
  }

  finish(): Chunk {
    if (this.pageEntries > 0) this.endPage(true);
    this.endDictionary();
    const { leaf, parts, size, uncompressedSize, dictionarySize, plainPages, indexedPages, entries, nulls } = this;
    const bounds = this.range.bounds();
    return { leaf, parts, size, uncompressedSize, dictionarySize, plainPages, indexedPages, entries, nulls, bounds };
  }

  /** Adds whole rows until the page is full, and tells where it stopped. */
  private fillPage(vector: Vector, { count, slots, repetitions, definition }: Entries, from: number): number {
    const { definitions, leaf } = this;
    const { offsets } = vector as Partial<VarBytesVector<unknown>>;
    const width = leaf.width || TEXT_BYTES;
    const present = numbers.take(count - from);
    const last = from + PAGE_ENTRIES - this.pageEntries;
    let room = PAGE_BYTES - this.values.length;
    let found = 0;
    let level = 0;
    let levelFrom = from;
    let at = from;
    for (; at < count; at++) {
      if ((room <= 0 || at >= last) && (!repetitions || repetitions[at] === 0)) break;
      const slot = slots[at];
      if (slot >= 0) {
        present[found++] = slot;
        room -= offsets ? 4 + offsets[slot + 1] - offsets[slot] : width;
      }
      const next = slot < 0 ? ~slot : definition;
      if (next === level) continue;
      if (at > levelFrom) definitions!.add(level, at - levelFrom);
      level = next;
      levelFrom = at;
    }
    if (at > levelFrom) definitions?.add(level, at - levelFrom);
    if (repetitions) this.repetitions!.addAll(repetitions, from, at);
    if (found > 0) writePlain(leaf, vector, present.subarray(0, found), this.values);
    this.pageEntries += at - from;
    this.pageValues += found;
    return at;
  }

  private endPage(isLast: boolean): void {
    const { values, pageEntries, pageValues } = this;
    const indices = this.mayIndex && pageValues > 0 ? this.indexPage(isLast) : undefined;
    body.length = 0;
    for (const levels of [this.repetitions?.take(), this.definitions?.take()]) {
      if (!levels) continue;
      body.int32(levels.length);
      body.copy(levels);
    }
    if (indices) {
      body.byte(indexRuns.width);
      body.copy(indices);
      this.indexedPages++;
    } else {
      this.range.add(values);
      body.copy(this.leaf.element.type === 'BOOLEAN' ? packBits(values.bytes, pageValues, 1) : values.written());
      this.plainPages++;
    }
    const page = compress(body.written());
    const header = dataPageHeader(
      body.length,
      page.length,
      pageEntries,
      indices ? RLE_DICTIONARY : PLAIN,
      this.checksumOf(page),
    );
    this.parts.push(header, page);
    this.size += header.length + page.length;
    this.uncompressedSize += header.length + body.length;
    this.entries += pageEntries;
    this.nulls += pageEntries - pageValues;
    values.length = this.pageEntries = this.pageValues = 0;
  }

  private checksumOf(page: Uint8Array): number | undefined {
    return this.hasChecksums ? crc32(page) | 0 : undefined;
  }

  /** The page's values as indices, unless the dictionary is full or does not pay. The later pages are then PLAIN too. */
  private indexPage(isLast: boolean): Uint8Array | undefined {
    const dictionary = (this.dictionary ??= new Dictionary(this.leaf.width));
    const indices = numbers.take(this.pageValues);
    if (dictionary.index(this.values, this.pageValues, indices) && !this.seemsUnique(dictionary)) {
      indexRuns.width = bitsFor(dictionary.count - 1) || 1;
      indexRuns.addAll(indices, 0, this.pageValues);
      const runs = indexRuns.take();
      // A dictionary may begin to pay on a later page, if there is one.
      const isSole = isLast && this.indexedPages === 0;
      if (!isSole || dictionary.values.length + runs.length < this.values.length) return runs;
    }
    this.endDictionary();
    return undefined;
  }

  /** A window is too short for values that repeat so rarely to make up for a dictionary's time and size. */
  private seemsUnique({ count }: Dictionary): boolean {
    return !!this.hints.isWindow && this.indexedPages === 0 && count >= TELLING_VALUES && count === this.pageValues;
  }

  private endDictionary(): void {
    const { dictionary } = this;
    this.dictionary = undefined;
    this.mayIndex = false;
    if (!dictionary || this.indexedPages === 0) return;
    const { values, count } = dictionary;
    this.range.add(values);
    const page = compress(values.written());
    const header = dictionaryPageHeader(values.length, page.length, count, this.checksumOf(page));
    this.parts.unshift(header, page);
    this.dictionarySize = header.length + page.length;
    this.size += this.dictionarySize;
    this.uncompressedSize += header.length + values.length;
  }
}

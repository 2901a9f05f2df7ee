import { BsonOutput } from '../../../../bson/output.js';
import { resized } from '../../../../codec/resized.js';
import { Scratch } from './scratch.js';

const MAX_BYTES = 1 << 20;
/** Values that collide this often would take quadratic time, so they go without a dictionary. */
const MAX_PROBES = 256;

/** Enough to count the smallest values, of four bytes, that fit `MAX_BYTES`. */
const INDEX_BITS = 19;
const INDEX_MASK = (1 << INDEX_BITS) - 1;
/** A longer value is first sought by a sample of its bytes, and compared in native code. */
const LONG_BYTES = 256;
const SAMPLED_WORDS = 16;

const pageHashes = new Scratch();
/** By the hash of its sample, the index that a long value last had. It is only a guess, so all dictionaries share it. */
const lastIndices = new Int32Array(1 << 14);

/** The distinct values of a column in one row group. They are compared as bytes, so 0 and -0 stay apart. */
export class Dictionary {
  /** The values, PLAIN, as the dictionary's page holds them. */
  readonly values: BsonOutput = new BsonOutput(64);
  count = 0;
  private starts = new Int32Array(16);
  private hashes = new Int32Array(16);
  /** Open addressing, at most half full. It holds a value's index plus one, below the top bits of its hash. */
  private table = new Int32Array(32);

  constructor(private readonly width: number) {}

  get heldBytes(): number {
    return this.values.bytes.length + 2 * this.table.byteLength;
  }

  /** Fills in the index of each PLAIN value of a page. After false, only `values` and `count` are of use, as they were before. */
  index(page: BsonOutput, length: number, indices: Int32Array): boolean {
    const { view } = page;
    const { width, count, values } = this;
    const used = values.length;
    const hashes = pageHashes.take(length);
    hashAll(view, width, length, hashes);
    this.guess(hashes, length, indices);
    for (let at = 0, i = 0; i < length; i++) {
      const size = width || 4 + view.getInt32(at, true);
      const guess = indices[i];
      if (size > LONG_BYTES) indices[i] = this.indexOfLong(page, at, size, hashes[i]);
      else if (guess < 0 || !areEqual(view, at, values.view, width ? guess * width : this.starts[guess], size))
        indices[i] = this.indexOf(view, at, size, hashes[i]);
      if (indices[i] < 0) {
        this.count = count;
        values.length = used;
        return false;
      }
      at += size;
    }
    return true;
  }

  /** Probes each hash's first two buckets. The loop has no branches, so the processor overlaps the cache misses. */
  private guess(hashes: Int32Array, length: number, indices: Int32Array): void {
    const { table } = this;
    const mask = table.length - 1;
    for (let i = 0; i < length; i++) {
      const hash = hashes[i];
      const first = table[hash & mask];
      const second = table[(hash + 1) & mask];
      // All ones if the first holds another hash, and otherwise zero.
      const isOther = -((first ^ hash) >>> INDEX_BITS) >> 31;
      indices[i] = (((first & ~isOther) | (second & isOther)) & INDEX_MASK) - 1;
    }
  }

  private indexOfLong({ bytes, view }: BsonOutput, at: number, size: number, sampleHash: number): number {
    const { values } = this;
    const place = sampleHash & (lastIndices.length - 1);
    const guess = lastIndices[place];
    if (guess >= 0 && guess < this.count) {
      const start = this.starts[guess];
      if (start + size <= values.length && bytes.compare(values.bytes, start, start + size, at, at + size) === 0)
        return guess;
    }
    return (lastIndices[place] = this.indexOf(view, at, size, hashOf(view, at, size, 4)));
  }

  private indexOf(page: DataView, at: number, size: number, hash: number): number {
    const { table, hashes, values } = this;
    const mask = table.length - 1;
    let place = hash & mask;
    for (let probes = 0; table[place] !== 0; place = (place + 1) & mask) {
      const index = (table[place] & INDEX_MASK) - 1;
      if ((table[place] ^ hash) >>> INDEX_BITS === 0 && areEqual(page, at, values.view, this.starts[index], size))
        return index;
      if (++probes > MAX_PROBES) return -1;
    }
    if (values.length + size > MAX_BYTES) return -1;
    const index = this.count++;
    const start = values.claim(size);
    table[place] = entryOf(hash, index);
    hashes[index] = hash;
    this.starts[index] = start;
    for (let k = 0; k < size - 4; k += 4) values.view.setInt32(start + k, page.getInt32(at + k, true), true);
    values.view.setInt32(start + size - 4, page.getInt32(at + size - 4, true), true);
    if (this.count === hashes.length) this.grow();
    return index;
  }

  private grow(): void {
    const { count } = this;
    this.starts = resized(this.starts, 2 * count);
    const hashes = (this.hashes = resized(this.hashes, 2 * count));
    const table = (this.table = new Int32Array(4 * count));
    const mask = table.length - 1;
    for (let index = 0; index < count; index++) {
      let place = hashes[index] & mask;
      while (table[place] !== 0) place = (place + 1) & mask;
      table[place] = entryOf(hashes[index], index);
    }
  }
}

function entryOf(hash: number, index: number): number {
  return (hash & ~INDEX_MASK) | (index + 1);
}

function hashAll(view: DataView, width: number, length: number, hashes: Int32Array): void {
  for (let at = 0, i = 0; i < length; i++) {
    const size = width || 4 + view.getInt32(at, true);
    hashes[i] = hashOf(view, at, size, size > LONG_BYTES ? (size / SAMPLED_WORDS) | 0 : 4);
    at += size;
  }
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** Of a word in every `step` bytes. A value has at least four bytes, so its last word may overlap the one before. */
function hashOf(view: DataView, at: number, size: number, step: number): number {
  const last = at + size - 4;
  let hash = 0;
  for (; at < last; at += step) hash = mix(hash, view.getInt32(at, true));
  return mix(mix(hash, view.getInt32(last, true)), size);
}

/** Values of different lengths differ in their first word. */
function areEqual(one: DataView, at: number, other: DataView, otherAt: number, size: number): boolean {
  const last = size - 4;
  for (let k = 0; k < last; k += 4) if (one.getInt32(at + k, true) !== other.getInt32(otherAt + k, true)) return false;
  return one.getInt32(at + last, true) === other.getInt32(otherAt + last, true);
}

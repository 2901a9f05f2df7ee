import { BsonOutput } from '../../../../bson/output.js';
import { resized } from '../../../../codec/resized.js';
import { Scratch } from './scratch.js';

const MAX_BYTES = 1 << 20;
/** Values that collide this often would take quadratic time, so they go without a dictionary. */
const MAX_PROBES = 256;

const pageHashes = new Scratch();

/** The distinct values of a column in one row group. They are compared as bytes, so 0 and -0 stay apart. */
export class Dictionary {
  /** The values, PLAIN, as the dictionary's page holds them. */
  readonly values: BsonOutput = new BsonOutput(64);
  count = 0;
  private starts = new Int32Array(16);
  private hashes = new Int32Array(16);
  /** Open addressing, at most half full. It holds a value's index plus one. */
  private table = new Int32Array(32);

  constructor(private readonly width: number) {}

  get heldBytes(): number {
    return this.values.bytes.length + 2 * this.table.byteLength;
  }

  /** Fills in the index of each PLAIN value of a page. After false, only `values` and `count` are of use, as they were before. */
  index({ view }: BsonOutput, length: number, indices: Int32Array): boolean {
    const { width, count, values } = this;
    const used = values.length;
    const hashes = pageHashes.take(length);
    hashAll(view, width, length, hashes);
    this.guess(hashes, length, indices);
    for (let at = 0, i = 0; i < length; i++) {
      const size = width || 4 + view.getInt32(at, true);
      const guess = indices[i];
      const isRight = guess >= 0 && areEqual(view, at, values.view, this.starts[guess], size);
      if (!isRight && (indices[i] = this.indexOf(view, at, size, hashes[i])) < 0) {
        this.count = count;
        values.length = used;
        return false;
      }
      at += size;
    }
    return true;
  }

  /** Probes each hash's first bucket. The loop has no branches, so the processor overlaps the cache misses. */
  private guess(hashes: Int32Array, length: number, indices: Int32Array): void {
    const { table } = this;
    const mask = table.length - 1;
    for (let i = 0; i < length; i++) indices[i] = table[hashes[i] & mask] - 1;
  }

  private indexOf(page: DataView, at: number, size: number, hash: number): number {
    const { table, hashes, values } = this;
    const mask = table.length - 1;
    let place = hash & mask;
    for (let probes = 0; table[place] !== 0; place = (place + 1) & mask) {
      const index = table[place] - 1;
      if (hashes[index] === hash && areEqual(page, at, values.view, this.starts[index], size)) return index;
      if (++probes > MAX_PROBES) return -1;
    }
    if (values.length + size > MAX_BYTES) return -1;
    const index = this.count++;
    const start = values.claim(size);
    table[place] = index + 1;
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
      table[place] = index + 1;
    }
  }
}

function hashAll(view: DataView, width: number, length: number, hashes: Int32Array): void {
  for (let at = 0, i = 0; i < length; i++) {
    const size = width || 4 + view.getInt32(at, true);
    hashes[i] = hashOf(view, at, size);
    at += size;
  }
}

function mix(hash: number, word: number): number {
  const product = Math.imul(hash ^ word, 0x9e3779b1);
  return product ^ (product >>> 15);
}

/** A value has at least four bytes, so its last word may overlap the one before. */
function hashOf(view: DataView, at: number, size: number): number {
  const last = at + size - 4;
  let hash = 0;
  for (; at < last; at += 4) hash = mix(hash, view.getInt32(at, true));
  return mix(mix(hash, view.getInt32(last, true)), size);
}

/** Values of different lengths differ in their first word. */
function areEqual(one: DataView, at: number, other: DataView, otherAt: number, size: number): boolean {
  const last = size - 4;
  for (let k = 0; k < last; k += 4) if (one.getInt32(at + k, true) !== other.getInt32(otherAt + k, true)) return false;
  return one.getInt32(at + last, true) === other.getInt32(otherAt + last, true);
}

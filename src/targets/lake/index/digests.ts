import type { RecordBatch } from '../../../batch/record-batch.js';
import { BsonOutput } from '../../../bson/output.js';
import { StringVector } from '../../../codec/types/string.js';

/** An entry is the three words of a digest, and a number that says whose it is. */
export const ENTRY_WORDS = 4;
export const OWNER = 3;
const RADIX_BITS = 11;
const RADIX_MASK = (1 << RADIX_BITS) - 1;

/**
 * Puts 96 bits that stand for some bytes at `to`. These are the rounds of HalfSipHash-2-4, without a key: the usual quick
 * hashes have known collisions, and users often choose their own ids. Stored indexes depend on every bit of it.
 */
function digestInto(view: DataView, at: number, end: number, words: Uint32Array, to: number): void {
  let v0 = 0;
  let v1 = end - at;
  let v2 = 0x6c796765;
  let v3 = 0x74656462;
  // Two steps without input follow the last word.
  for (let stepsAfter = 0; stepsAfter < 2; at += 4) {
    let word = 0;
    if (at + 4 <= end) word = view.getInt32(at, true);
    else if (at < end) for (let i = at; i < end; i++) word = (word << 8) | view.getUint8(i);
    else if (stepsAfter++ === 0) v2 ^= 0xff;
    v3 ^= word;
    for (let round = 0; round < 2; round++) {
      v0 = (v0 + v1) | 0;
      v1 = ((v1 << 5) | (v1 >>> 27)) ^ v0;
      v0 = (v0 << 16) | (v0 >>> 16);
      v2 = (v2 + v3) | 0;
      v3 = ((v3 << 8) | (v3 >>> 24)) ^ v2;
      v0 = (v0 + v3) | 0;
      v3 = ((v3 << 7) | (v3 >>> 25)) ^ v0;
      v2 = (v2 + v1) | 0;
      v1 = ((v1 << 13) | (v1 >>> 19)) ^ v2;
      v2 = (v2 << 16) | (v2 >>> 16);
    }
    v0 ^= word;
  }
  words[to] = v1 ^ v3;
  words[to + 1] = v0;
  words[to + 2] = v2;
}

/** An entry for the `_id` of each row of a batch in stored form. Its owner is left at zero. */
export function digestIds({ schema, vector, numRows }: RecordBatch): Uint32Array {
  const ids = vector.children[schema.indexOf('_id')];
  const entries = new Uint32Array(ENTRY_WORDS * numRows);
  // A null keeps a digest of zeros.
  if (ids instanceof StringVector) {
    const { data, offsets } = ids;
    const view = new DataView(data.buffer, data.byteOffset, data.length);
    for (let row = 0; row < numRows; row++)
      if (!ids.isGap(row)) digestInto(view, offsets[row], offsets[row + 1], entries, ENTRY_WORDS * row);
    return entries;
  }
  const output = new BsonOutput();
  for (let row = 0; row < numRows; row++) {
    if (ids.isGap(row)) continue;
    output.length = 1;
    ids.encode(row, output, 0);
    digestInto(output.view, 1, output.length, entries, ENTRY_WORDS * row);
  }
  return entries;
}

export function isSameDigest(left: Uint32Array, at: number, right: Uint32Array, otherAt: number): boolean {
  return left[at] === right[otherAt] && left[at + 1] === right[otherAt + 1] && left[at + 2] === right[otherAt + 2];
}

export function concatenated(pieces: readonly Uint32Array[]): Uint32Array {
  const all = new Uint32Array(pieces.reduce((sum, { length }) => sum + length, 0));
  let at = 0;
  for (const piece of pieces) {
    all.set(piece, at);
    at += piece.length;
  }
  return all;
}

/** Gives each entry its place as its owner, and sorts them by their first word. Equal ones keep their order. It spoils `entries`. */
export function numberedAndSorted(entries: Uint32Array): Uint32Array {
  number(entries);
  if (isSorted(entries)) return entries;
  const sorted = new Uint32Array(entries.length);
  distribute(entries, sorted, 0);
  distribute(sorted, entries, RADIX_BITS);
  distribute(entries, sorted, 2 * RADIX_BITS);
  return sorted;
}

/** Each loop stands alone, since V8 optimises it in mid-run and would give that up at code that has not run yet. */
function number(entries: Uint32Array): void {
  for (let at = OWNER, place = 0; at < entries.length; at += ENTRY_WORDS) entries[at] = place++;
}

function isSorted(entries: Uint32Array): boolean {
  for (let at = ENTRY_WORDS; at < entries.length; at += ENTRY_WORDS)
    if (entries[at] < entries[at - ENTRY_WORDS]) return false;
  return true;
}

/** One pass of a radix sort. */
function distribute(from: Uint32Array, to: Uint32Array, shift: number): void {
  const next = sizesByDigit(from, shift);
  for (let digit = 0, total = 0; digit < next.length; digit++) next[digit] = (total += next[digit]) - next[digit];
  scatter(from, to, shift, next);
}

function sizesByDigit(entries: Uint32Array, shift: number): Int32Array {
  const sizes = new Int32Array(RADIX_MASK + 1);
  for (let at = 0; at < entries.length; at += ENTRY_WORDS) sizes[(entries[at] >>> shift) & RADIX_MASK] += ENTRY_WORDS;
  return sizes;
}

function scatter(from: Uint32Array, to: Uint32Array, shift: number, next: Int32Array): void {
  for (let at = 0; at < from.length; at += ENTRY_WORDS) {
    const digit = (from[at] >>> shift) & RADIX_MASK;
    const place = next[digit];
    next[digit] = place + ENTRY_WORDS;
    to[place] = from[at];
    to[place + 1] = from[at + 1];
    to[place + 2] = from[at + 2];
    to[place + 3] = from[at + 3];
  }
}

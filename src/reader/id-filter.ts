import { MIB } from '../support/limits.js';

/** With this much room, a few ids in 10,000 are taken for known ones. */
const BYTES_PER_ID = 3;
const MIN_BYTES = MIB;
/** At 100 million ids, a few in 100 are. */
const MAX_BYTES = 64 * MIB;

function mix(word: number): number {
  word = Math.imul(word ^ (word >>> 16), 0x85ebca6b);
  word = Math.imul(word ^ (word >>> 13), 0xc2b2ae35);
  return word ^ (word >>> 16);
}

/** A shift takes only the lowest five bits of its count. */
function fourBits(hash: number): number {
  return (1 << hash) | (1 << (hash >>> 5)) | (1 << (hash >>> 10)) | (1 << (hash >>> 15));
}

/** A Bloom filter: it may take a new id for a known one, but never the reverse. An id's bits lie in two adjacent words. */
export class IdFilter {
  private readonly words: Int32Array;

  constructor(expected: number) {
    const bytes = Math.min(MAX_BYTES, Math.max(MIN_BYTES, expected * BYTES_PER_ID));
    this.words = new Int32Array(2 * Math.ceil(bytes / 8));
  }

  /** Whether the id in these bytes may have been added. With `adds`, it has been from now on. */
  mayHave(view: DataView, start: number, end: number, adds: boolean): boolean {
    let a = 1;
    let b = 2;
    const last = end - 1;
    for (let at = start; at < last; at += at + 4 <= last ? 4 : 1) {
      const word = at + 4 <= last ? view.getInt32(at, true) : view.getUint8(at);
      a = Math.imul(a ^ (a >>> 15) ^ word, 0x9e3779b1);
      b = Math.imul((b ^ (b >>> 13)) + word, 0xcc9e2d51);
    }
    const { words } = this;
    // ObjectIds count up in their last byte. Neighbours get neighbouring words, which the CPU has in its cache.
    const step = view.getUint8(last);
    const place = 2 * (((mix(a) >>> 2) + step) % (words.length >>> 1));
    b += step;
    const first = fourBits(mix(b));
    const second = fourBits(mix(a ^ b));
    if ((words[place] & first) === first && (words[place + 1] & second) === second) return true;
    if (adds) {
      words[place] |= first;
      words[place + 1] |= second;
    }
    return false;
  }
}

import type { BsonInput } from '../bson/input.js';
import { encodeName } from '../bson/output.js';

function hash(bytes: Uint8Array, start: number, end: number): number {
  let code = 0;
  for (let i = start; i < end; i++) code = (Math.imul(code, 31) + bytes[i]) | 0;
  return code ^ (code >>> 15);
}

/** Finds a struct's fields by the bytes of their names, without making a string. */
export class NameTable {
  /** Each name as BSON holds it, with its closing zero. */
  private readonly encoded: readonly Uint8Array[];
  readonly lengths: Int32Array;
  /** The same names, each padded to whole words, and where each starts. */
  private readonly words: Int32Array;
  private readonly firstWords: Int32Array;
  private readonly buckets: Int32Array;

  constructor(names: readonly string[]) {
    this.encoded = names.map(encodeName);
    this.lengths = Int32Array.from(this.encoded, (name) => name.length);
    let wordCount = 0;
    this.firstWords = this.lengths.map((length) => (wordCount += Math.ceil(length / 4)) - Math.ceil(length / 4));
    this.words = new Int32Array(wordCount);
    this.encoded.forEach((name, field) => new Uint8Array(this.words.buffer).set(name, 4 * this.firstWords[field]));
    // Mostly empty, so that a name outside the schema usually misses at once.
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(8 * names.length + 1))).fill(-1);
    const mask = this.buckets.length - 1;
    this.encoded.forEach((name, field) => {
      let bucket = hash(name, 0, name.length) & mask;
      while (this.buckets[bucket] >= 0) bucket = (bucket + 1) & mask;
      this.buckets[bucket] = field;
    });
  }

  /** The place after the name at `at` if it is that of `field`, and -1 if not. It compares four bytes at a time. */
  match(field: number, { bytes, view }: BsonInput, at: number): number {
    const { words, firstWords } = this;
    const length = this.lengths[field];
    // The last word may reach past the name, and must not reach past the reply.
    if (at + length + 3 > bytes.length) return this.matchBytes(field, bytes, at);
    let word = firstWords[field];
    let rest = length;
    for (; rest > 4; rest -= 4) if (view.getInt32(at + length - rest, true) !== words[word++]) return -1;
    return (view.getInt32(at + length - rest, true) ^ words[word]) << (32 - 8 * rest) === 0 ? at + length : -1;
  }

  /** As `match`, as a condition on the element at `position`, with the name's words as numbers. */
  matchSource(field: number): string {
    const length = this.lengths[field];
    return Array.from({ length: Math.ceil(length / 4) }, (_, word) => {
      const mask = -1 >>> (8 * Math.max(0, 4 * word + 4 - length));
      return `(view.getInt32(position + ${1 + 4 * word}, true) & ${mask | 0}) === ${this.words[this.firstWords[field] + word]}`;
    }).join(' && ');
  }

  private matchBytes(field: number, bytes: Uint8Array, at: number): number {
    return this.encoded[field].every((byte, i) => bytes[at + i] === byte) ? at + this.lengths[field] : -1;
  }

  /** The field whose name and closing zero lie from `start` to `end`, or -1. */
  find(input: BsonInput, start: number, end: number): number {
    const { buckets } = this;
    const mask = buckets.length - 1;
    for (let bucket = hash(input.bytes, start, end) & mask; ; bucket = (bucket + 1) & mask) {
      const field = buckets[bucket];
      if (field < 0 || this.match(field, input, start) >= 0) return field;
    }
  }
}

import { encodeName } from '../bson/output.js';

function hash(bytes: Uint8Array, start: number, end: number): number {
  let code = 0;
  for (let i = start; i < end; i++) code = (Math.imul(code, 31) + bytes[i]) | 0;
  return code ^ (code >>> 15);
}

/** Finds a struct's fields by the bytes of their names, without making a string. */
export class NameTable {
  /** Each name as BSON holds it, with its closing zero. */
  readonly encoded: readonly Uint8Array[];
  private readonly buckets: Int32Array;

  constructor(names: readonly string[]) {
    this.encoded = names.map((name) => new Uint8Array(encodeName(name)));
    // Mostly empty, so that a name outside the schema usually misses at once.
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(8 * names.length + 1))).fill(-1);
    const mask = this.buckets.length - 1;
    this.encoded.forEach((name, field) => {
      let bucket = hash(name, 0, name.length) & mask;
      while (this.buckets[bucket] >= 0) bucket = (bucket + 1) & mask;
      this.buckets[bucket] = field;
    });
  }

  /** The place after the name at `at` if it is that of `field`, and -1 if not. */
  match(field: number, bytes: Uint8Array, at: number): number {
    const name = this.encoded[field];
    for (let i = 0; i < name.length; i++) if (bytes[at + i] !== name[i]) return -1;
    return at + name.length;
  }

  /** The field whose name and closing zero lie from `start` to `end`, or -1. */
  find(bytes: Uint8Array, start: number, end: number): number {
    const { buckets } = this;
    const mask = buckets.length - 1;
    for (let bucket = hash(bytes, start, end) & mask; ; bucket = (bucket + 1) & mask) {
      const field = buckets[bucket];
      if (field < 0 || this.match(field, bytes, start) >= 0) return field;
    }
  }
}

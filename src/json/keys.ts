import type { TextOutput } from './output.js';

const DOLLAR = 0x24;
/** Up to here, comparing each key with each other beats sorting. */
const FEW_KEYS = 16;

/** Writes a field's name as `escapedKey` does. */
export function writeKey(output: TextOutput, source: Uint8Array, start: number, end: number): void {
  if (start === end || source[start] !== DOLLAR) return output.quoted(source, start, end);
  output.ascii('"\\u002');
  // The last digit of the escape takes the place of the quote that opens the rest.
  const at = output.length;
  output.quoted(source, start + 1, end);
  output.bytes[at] = 0x34;
}

/** The keys of the objects that are open in an output, to find one that an object has twice. */
export class OpenKeys {
  count = 0;
  private readonly hashes: number[] = [];
  private readonly starts: number[] = [];
  private readonly ends: number[] = [];

  constructor(private readonly output: TextOutput) {}

  /** Notes the key that was just written, from `start` on. */
  add(start: number): void {
    const { bytes, length } = this.output;
    let hash = 0;
    for (let at = start; at < length; at++) hash = Math.imul(hash ^ bytes[at], 0x01000193);
    this.hashes[this.count] = hash >> 1;
    this.starts[this.count] = start;
    this.ends[this.count++] = length;
  }

  /** Ends the object that began when `count` was `first`. Gives a key that it has twice, if there is one. */
  close(first: number): string | undefined {
    const end = this.count;
    this.count = first;
    if (!this.sharesHash(first, end)) return undefined;
    const seen = new Set<string>();
    for (let i = first; i < end; i++) {
      const key = this.output.bytes.toString('utf8', this.starts[i], this.ends[i]);
      if (seen.has(key)) return JSON.parse(key) as string;
      seen.add(key);
    }
    return undefined;
  }

  private sharesHash(first: number, end: number): boolean {
    const { hashes } = this;
    if (end - first > FEW_KEYS)
      return new Int32Array(hashes.slice(first, end)).sort().some((hash, i, all) => i > 0 && hash === all[i - 1]);
    for (let i = first + 1; i < end; i++) for (let k = first; k < i; k++) if (hashes[i] === hashes[k]) return true;
    return false;
  }
}

import { hash } from 'node:crypto';
import type { BsonInput } from '../bson/input.js';
import { copyBytes } from '../bson/output.js';
import { Tag, UUID_SUBTYPE } from '../bson/tags.js';
import { CANONICAL, PLAIN } from '../json/dialects.js';
import { TextOutput } from '../json/output.js';
import { UntypedWriter } from '../json/untyped.js';
import { rule, type Rule } from '../support/options.js';

export const MIN_KEY_LENGTH = 16;
const BLOCK_SIZE = 64;
const DIGEST_SIZE = 32;

export const isHashKey: Rule = rule(
  `a text of ${MIN_KEY_LENGTH} characters or more`,
  (value) => typeof value === 'string' && [...value].length >= MIN_KEY_LENGTH,
);

/** HMAC-SHA-256 of BSON values, by RFC 2104. `createHmac` would make an object and pad the key for each of them. */
export class Hasher {
  /** The inner pad, and then the text of a value. */
  readonly #inner = new TextOutput();
  /** The outer pad, and then the inner digest. */
  readonly #outer = Buffer.alloc(BLOCK_SIZE + DIGEST_SIZE);

  constructor(key: string) {
    const bytes = Buffer.byteLength(key) > BLOCK_SIZE ? hash('sha256', key, 'buffer') : Buffer.from(key);
    for (let i = 0; i < BLOCK_SIZE; i++) {
      this.#inner.byte((bytes[i] ?? 0) ^ 0x36);
      this.#outer[i] = (bytes[i] ?? 0) ^ 0x5c;
    }
  }

  /** The hash of a value, in hex. */
  hash(input: BsonInput, tag: number, at: number, end: number): string {
    const inner = this.#inner;
    inner.length = BLOCK_SIZE;
    writeText(inner, input, tag, at, end);
    const digest = hash('sha256', new Uint8Array(inner.bytes.buffer, 0, inner.length), 'binary');
    for (let i = 0; i < DIGEST_SIZE; i++) this.#outer[BLOCK_SIZE + i] = digest.charCodeAt(i);
    return hash('sha256', this.#outer);
  }
}

/** The text that is hashed. Copies are joined by it, so it must never change. */
function writeText(output: TextOutput, input: BsonInput, tag: number, at: number, end: number): void {
  const { bytes } = input;
  if (tag === Tag.String || tag === Tag.Symbol) return output.copy(bytes, at + 4, end - 1);
  if (tag === Tag.ObjectId) return output.hex(bytes, at, end);
  if (tag !== Tag.Binary || bytes[at + 4] !== UUID_SUBTYPE || end - at !== 21)
    return new UntypedWriter(output, CANONICAL, input, false, undefined).value(tag, at, end, 0);
  const start = output.length;
  PLAIN.uuid(output, bytes, at + 5);
  // Without its quotes.
  copyBytes(output.bytes, start + 1, output.length - 1, output.bytes, start);
  output.length -= 2;
}

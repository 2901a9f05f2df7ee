import { BsonOutput } from '../bson/output.js';

export const QUOTE = 0x22;
const BACKSLASH = 0x5c;
const ZERO = 0x30;
/** Above this many characters a call into native code beats a loop. */
const SHORT_TEXT = 64;

/** The two digits of each byte, as a big-endian pair. */
const HEX_PAIRS = Uint16Array.from({ length: 256 }, (_, byte) =>
  Buffer.from(byte.toString(16).padStart(2, '0')).readUint16BE(),
);
const IS_ESCAPED = Uint8Array.from({ length: 256 }, (_, code) =>
  Number(code < 0x20 || code === QUOTE || code === BACKSLASH),
);
const ESCAPES = Array.from({ length: BACKSLASH + 1 }, (_, code) =>
  JSON.stringify(String.fromCharCode(code)).slice(1, -1),
);

/** A text that is written again and again, kept as words since those are copied four times as fast as bytes. */
export class Literal {
  readonly size: number;
  readonly words: Int32Array;

  constructor(text: string) {
    this.size = Buffer.byteLength(text);
    this.words = new Int32Array(Math.ceil(this.size / 4));
    Buffer.from(this.words.buffer).write(text);
  }
}

/** A growing buffer that text is written into, without a JavaScript string for each value. */
export class TextOutput extends BsonOutput {
  literal({ size, words }: Literal): void {
    const at = this.claim(4 * words.length);
    const { view } = this;
    for (let i = 0; i < words.length; i++) view.setInt32(at + 4 * i, words[i], true);
    this.length = at + size;
  }

  ascii(text: string): void {
    const at = this.claim(text.length);
    const { bytes } = this;
    if (text.length > SHORT_TEXT) bytes.write(text, at, 'latin1');
    else for (let i = 0; i < text.length; i++) bytes[at + i] = text.charCodeAt(i);
  }

  utf8(text: string): void {
    const at = this.claim(Buffer.byteLength(text));
    this.bytes.write(text, at);
  }

  /** An even number of bytes. */
  hex(source: Uint8Array, start: number, end: number): void {
    let at = this.claim(2 * (end - start));
    const { view } = this;
    for (; start < end; start += 2, at += 4)
      view.setInt32(at, (HEX_PAIRS[source[start]] << 16) | HEX_PAIRS[source[start + 1]]);
  }

  /** A safe integer. */
  integer(value: number): void {
    if (value < 0) this.byte(0x2d);
    const size = Math.abs(value);
    let count = 1;
    for (let limit = 10; size >= limit; limit *= 10) count++;
    this.digits(size, count);
  }

  /** A safe integer of at most `count` digits and no sign, with zeros in front. */
  digits(value: number, count: number): void {
    const start = this.claim(count);
    const { bytes } = this;
    let at = start + count;
    for (; value > 0x7fffffff; value = (value - (value % 10)) / 10) bytes[--at] = ZERO + (value % 10);
    for (let rest = value | 0; at > start; rest = (rest / 10) | 0) bytes[--at] = ZERO + (rest % 10);
  }

  /** UTF-8 as a JSON string, escaped as JSON.stringify does. With `onNul`, each NUL is reported and becomes U+FFFD. */
  quoted(source: Uint8Array, start: number, end: number, onNul?: () => void): void {
    let at = this.claim(end - start + 2);
    const { bytes } = this;
    bytes[at++] = QUOTE;
    for (; start < end && IS_ESCAPED[source[start]] === 0; start++) bytes[at++] = source[start];
    bytes[at] = QUOTE;
    if (start === end) return;
    this.length = at;
    this.escaped(source, start, end, onNul);
  }

  /** The rest of a string, apart so that V8 finds `quoted` small enough to inline. */
  private escaped(source: Uint8Array, start: number, end: number, onNul?: () => void): void {
    for (;;) {
      let at = this.claim(end - start + 1);
      const { bytes } = this;
      for (; start < end && IS_ESCAPED[source[start]] === 0; start++) bytes[at++] = source[start];
      if (start === end) return void (bytes[at] = QUOTE);
      this.length = at;
      const code = source[start++];
      if (code === 0 && onNul) {
        onNul();
        this.utf8('\ufffd');
      } else {
        this.ascii(ESCAPES[code]);
      }
    }
  }

  /** Hands over what is written, and goes on in a new buffer. */
  take(capacity: number): Buffer {
    const written = this.written();
    this.bytes = Buffer.allocUnsafeSlow(capacity);
    this.view = new DataView(this.bytes.buffer);
    this.length = 0;
    return written;
  }

  /** The comma between two items or fields. */
  comma(): void {
    const at = this.claim(2);
    this.view.setUint16(at, 0x2c20);
  }

  colon(): void {
    const at = this.claim(2);
    this.view.setUint16(at, 0x3a20);
  }
}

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
const ESCAPES = Array.from({ length: BACKSLASH + 1 }, (_, code) =>
  JSON.stringify(String.fromCharCode(code)).slice(1, -1),
);

/** A growing buffer that text is written into, without a JavaScript string for each value. */
export class TextOutput extends BsonOutput {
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

  hex(source: Uint8Array, start: number, end: number): void {
    let at = this.claim(2 * (end - start));
    const { view } = this;
    for (; start < end; at += 2) view.setUint16(at, HEX_PAIRS[source[start++]]);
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
    this.byte(QUOTE);
    for (;;) {
      let at = this.claim(end - start + 1);
      const { bytes } = this;
      for (; start < end; start++) {
        const code = source[start];
        if (code < 0x20 || code === QUOTE || code === BACKSLASH) break;
        bytes[at++] = code;
      }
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

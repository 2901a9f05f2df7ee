import { BsonInput } from './input.js';

/** Below this many bytes a loop beats a call into native code. */
export const SHORT_COPY = 48;

export function copyBytes(source: Uint8Array, start: number, end: number, target: Uint8Array, at: number): void {
  if (end - start > SHORT_COPY) target.set(source.subarray(start, end), at);
  else while (start < end) target[at++] = source[start++];
}

/** A growing buffer that BSON is written into. */
export class BsonOutput {
  bytes: Buffer;
  view: DataView;
  length = 0;

  constructor(capacity: number = 256) {
    this.bytes = Buffer.allocUnsafeSlow(capacity);
    this.view = new DataView(this.bytes.buffer);
  }

  /** Takes the next `size` bytes and gives their place. It may replace `bytes` and `view`, so call it first. */
  claim(size: number): number {
    const at = this.length;
    this.length = at + size;
    if (this.length > this.bytes.length) this.grow(at);
    return at;
  }

  private grow(used: number): void {
    const larger = Buffer.allocUnsafeSlow(Math.max(this.length, 2 * this.bytes.length));
    this.bytes.copy(larger, 0, 0, used);
    this.bytes = larger;
    this.view = new DataView(larger.buffer);
  }

  byte(value: number): void {
    const at = this.claim(1);
    this.bytes[at] = value;
  }

  int32(value: number): void {
    const at = this.claim(4);
    this.view.setInt32(at, value, true);
  }

  double(value: number): void {
    const at = this.claim(8);
    this.view.setFloat64(at, value, true);
  }

  copy(source: Uint8Array, start: number = 0, end: number = source.length): void {
    const at = this.claim(end - start);
    copyBytes(source, start, end, this.bytes, at);
  }

  /** A string value, from its UTF-8 bytes. */
  string(source: Uint8Array, start: number = 0, end: number = source.length): void {
    const at = this.claim(end - start + 5);
    this.view.setInt32(at, end - start + 1, true);
    copyBytes(source, start, end, this.bytes, at + 4);
    this.bytes[this.length - 1] = 0;
  }

  /** Starts an element. `name` ends with its zero. Gives the place of the tag, for when that is known only later. */
  element(tag: number, name: Uint8Array): number {
    const at = this.claim(name.length + 1);
    const { bytes } = this;
    bytes[at] = tag;
    for (let i = 0; i < name.length; i++) bytes[at + 1 + i] = name[i];
    return at;
  }

  /** Starts the element of an array at `index`, as `element` does. */
  item(tag: number, index: number): number {
    const at = this.length;
    this.byte(tag);
    if (index < 10) this.byte(0x30 + index);
    else for (const digit of String(index)) this.byte(digit.charCodeAt(0));
    this.byte(0);
    return at;
  }

  beginDocument(): number {
    return this.claim(4);
  }

  endDocument(start: number): void {
    this.byte(0);
    this.view.setInt32(start, this.length - start, true);
  }

  written(): Buffer {
    return this.bytes.subarray(0, this.length);
  }

  toInput(): BsonInput {
    return new BsonInput(this.written());
  }
}

/** A field name as BSON holds it. */
export function encodeName(name: string): Buffer {
  return Buffer.from(`${name}\0`);
}

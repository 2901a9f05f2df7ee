import { BsonOutput } from '../../../../bson/output.js';

/** The most groups whose count fits a header of one byte. */
const MAX_GROUPS = 63;

export function bitsFor(max: number): number {
  return 32 - Math.clz32(max);
}

function isRun(values: Int32Array, from: number): boolean {
  for (let at = from + 1; at < from + 8; at++) if (values[at] !== values[from]) return false;
  return true;
}

/** Parquet's hybrid of runs and bit-packed groups of eight, for levels and dictionary indices of up to 24 bits. */
export class RunEncoder {
  readonly output: BsonOutput = new BsonOutput(16);
  /** The latest values, which are equal and not yet written. */
  private value = 0;
  private repeats = 0;
  /** How many values are packed behind the header at `headerAt`. */
  private packed = 0;
  private headerAt = 0;
  private packAt = 0;
  private bits = 0;
  private bitCount = 0;

  constructor(public width: number) {}

  add(value: number, times: number): void {
    if (value !== this.value) {
      if (this.repeats === 1) this.pack(this.value);
      else this.settle();
      this.value = value;
      this.repeats = times;
    } else this.repeats += times;
  }

  addAll(values: Int32Array, from: number, to: number): void {
    for (let at = from; at < to;) {
      // Whole groups that are no run are packed at once.
      if (
        this.repeats < 8 &&
        at + 16 <= to &&
        values[at] !== values[at + 1] &&
        (this.packed + this.repeats) % 8 === 0
      ) {
        this.settle();
        this.repeats = 0;
        do this.packGroup(values, at);
        while ((at += 8) + 8 <= to && !isRun(values, at));
      } else this.add(values[at++], 1);
    }
  }

  /** Gives the bytes, which are valid until the next value, and starts afresh. */
  take(): Uint8Array {
    this.settle();
    while (this.packed % 8 !== 0) this.pack(0);
    this.packed = this.repeats = 0;
    const bytes = this.output.written();
    this.output.length = 0;
    return bytes;
  }

  private settle(): void {
    const { value, output } = this;
    let { repeats } = this;
    for (; repeats > 0 && (repeats < 8 || (this.packed & 7) !== 0); repeats--) this.pack(value);
    if (repeats === 0) return;
    this.packed = 0;
    let header = 2 * repeats;
    for (; header > 127; header >>>= 7) output.byte((header & 127) | 128);
    output.byte(header);
    for (let shift = 0; shift < this.width; shift += 8) output.byte(value >>> shift);
  }

  private pack(value: number): void {
    if ((this.packed & 7) === 0) this.beginGroup();
    const { bytes } = this.output;
    let bits = this.bits | (value << this.bitCount);
    let bitCount = this.bitCount + this.width;
    for (; bitCount >= 8; bitCount -= 8, bits >>>= 8) bytes[this.packAt++] = bits;
    this.bits = bits;
    this.bitCount = bitCount;
    this.packed++;
  }

  private packGroup(values: Int32Array, from: number): void {
    this.beginGroup();
    const { width } = this;
    const { bytes } = this.output;
    for (let at = from, to = this.packAt, bits = 0, bitCount = 0; at < from + 8; at++) {
      bits |= values[at] << bitCount;
      for (bitCount += width; bitCount >= 8; bitCount -= 8, bits >>>= 8) bytes[to++] = bits;
    }
    this.packed += 8;
  }

  private beginGroup(): void {
    const { output } = this;
    if (this.packed === 8 * MAX_GROUPS) this.packed = 0;
    if (this.packed === 0) this.headerAt = output.claim(1);
    this.packAt = output.claim(this.width);
    output.bytes[this.headerAt] = (((this.packed >> 3) + 1) << 1) | 1;
  }
}

/** 64 MiB when full. */
const MAX_SLOTS = 2 ** 23;

/** Two words, of which the first is never zero. */
export function digestOf(text: string): [number, number] {
  let high = 0x811c9dc5;
  let low = text.length;
  for (let i = 0; i < text.length; i++) {
    const code = text.charCodeAt(i);
    high = Math.imul(high ^ code, 0x9e3779b1);
    high ^= high >>> 15;
    low = Math.imul(low ^ code, 0x85ebca6b);
    low ^= low >>> 13;
  }
  return [high || 1, low];
}

/** Remembers about four million texts by 64 bits each. */
export class DigestSet {
  /** Two words for each slot, of which at most half are taken. The first word is never zero in one that is. */
  private words: Int32Array;
  private size = 0;
  /** Whether a text had to be left out. */
  hasOverflowed = false;

  constructor(expected: number = 0) {
    this.words = new Int32Array(2 * Math.min(MAX_SLOTS, 2 ** Math.ceil(Math.log2(Math.max(1024, 2 * expected)))));
  }

  /** False if the text was added before. */
  add(text: string): boolean {
    return this.addDigest(...digestOf(text));
  }

  has(text: string): boolean {
    return this.words[this.slotOf(...digestOf(text))] !== 0;
  }

  /** As `add`, for a digest of your own, whose first word is not zero. */
  addDigest(high: number, low: number): boolean {
    if (this.words[this.slotOf(high, low)] !== 0) return false;
    if (4 * this.size >= this.words.length && this.words.length < 2 * MAX_SLOTS) this.grow();
    if (4 * this.size >= this.words.length) this.hasOverflowed = true;
    else this.put(high, low);
    return true;
  }

  private slotOf(high: number, low: number): number {
    const { words } = this;
    const mask = words.length - 2;
    let at = (low << 1) & mask;
    while (words[at] !== 0 && (words[at] !== (high | 0) || words[at + 1] !== low)) at = (at + 2) & mask;
    return at;
  }

  private put(high: number, low: number): void {
    const at = this.slotOf(high, low);
    this.words[at] = high;
    this.words[at + 1] = low;
    this.size++;
  }

  private grow(): void {
    const old = this.words;
    this.words = new Int32Array(2 * old.length);
    this.size = 0;
    for (let at = 0; at < old.length; at += 2) if (old[at] !== 0) this.put(old[at], old[at + 1]);
  }
}

import { hash } from 'node:crypto';
import { MIB } from '../support/limits.js';
import type { Edge, KnownDocument, Slice } from './edge.js';
import type { MarkValue } from './value.js';
import type { Order } from './window.js';

const MAX_DOCUMENTS = 10_000;
const MAX_BYTES = MIB;
const MAX_SLICES = 256;
const FIRST_SLICE_SIZE = 500;
const DIGEST_MODULUS = 2 ** 48;

/** A slice of one document. Its digest is the first 96 bits of the key's SHA-256, as two numbers. */
export function sliceOf({ key, value }: KnownDocument): Slice {
  const hex = hash('sha256', key);
  const digest = [parseInt(hex.slice(0, 12), 16), parseInt(hex.slice(12, 24), 16)] as const;
  return { from: value, to: value, count: 1, digest };
}

/** Digests add up, so the order of documents that tie does not matter, and slices merge without their documents. */
export function extend(slice: Slice, next: Slice): void {
  slice.to = next.to;
  slice.count += next.count;
  slice.digest = [
    (slice.digest[0] + next.digest[0]) % DIGEST_MODULUS,
    (slice.digest[1] + next.digest[1]) % DIGEST_MODULUS,
  ];
}

/** Builds an edge of bounded size from documents and slices that come in ascending order. */
export class EdgeRecorder {
  private documents: KnownDocument[] = [];
  private bytes = 0;
  private slices: Slice[] = [];
  private sliceSize = FIRST_SLICE_SIZE;

  constructor(
    private readonly order: Order,
    private readonly floor: MarkValue,
    private readonly mark: MarkValue,
  ) {}

  addDocument(document: KnownDocument): void {
    if (this.order.compare(document.value, this.floor) < 0) return;
    this.bytes += document.key.length;
    if (this.slices.length === 0 && this.documents.length < MAX_DOCUMENTS && this.bytes <= MAX_BYTES)
      this.documents.push(document);
    else this.addSlice(sliceOf(document));
  }

  addSlice(slice: Slice): void {
    if (this.order.compare(slice.to, this.floor) < 0) return;
    if (this.documents.length > 0) for (const document of this.documents.splice(0)) this.append(sliceOf(document));
    this.append({ ...slice });
    while (this.slices.length > MAX_SLICES) {
      this.sliceSize *= 2;
      for (const earlier of this.slices.splice(0)) this.append(earlier);
    }
  }

  finish(): Edge {
    return { floor: this.floor, documents: this.documents, slices: this.slices };
  }

  private append(slice: Slice): void {
    const last = this.slices.at(-1);
    if (last && this.belongTogether(last, slice)) extend(last, slice);
    else this.slices.push(slice);
  }

  private belongTogether(last: Slice, next: Slice): boolean {
    const { compare } = this.order;
    if (last.count < this.sliceSize) {
      // New documents land just above the mark. A slice that spanned it, up to a time in the future, would change each run.
      return compare(next.from, this.mark) <= 0 || compare(last.to, this.mark) > 0;
    }
    return compare(last.to, next.from) === 0;
  }
}

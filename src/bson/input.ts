import { isUtf8 } from 'node:buffer';
import { ConnectionError } from '../support/errors.js';
import { Tag } from './tags.js';

const FIXED_SIZES = new Int8Array(256).fill(-1);
for (const tag of [Tag.Undefined, Tag.Null, Tag.MinKey, Tag.MaxKey]) FIXED_SIZES[tag] = 0;
for (const tag of [Tag.Double, Tag.Date, Tag.Timestamp, Tag.Int64]) FIXED_SIZES[tag] = 8;
FIXED_SIZES[Tag.Boolean] = 1;
FIXED_SIZES[Tag.Int32] = 4;
FIXED_SIZES[Tag.ObjectId] = 12;
FIXED_SIZES[Tag.Decimal] = 16;

/** For values that start with a size and end with a zero: how many of their bytes the size leaves out. */
const HEADER_SIZES = new Int8Array(256).fill(-1);
for (const tag of [Tag.String, Tag.Symbol, Tag.Code]) HEADER_SIZES[tag] = 4;
for (const tag of [Tag.Document, Tag.Array, Tag.CodeWithScope]) HEADER_SIZES[tag] = 0;

/** A field of a document: its name lies from `nameAt` to the zero before `at`, its value from `at` to `end`. */
export interface Element {
  readonly tag: number;
  readonly nameAt: number;
  readonly at: number;
  readonly end: number;
}

export function damagedBson(at: number): ConnectionError {
  return new ConnectionError(
    `The server's reply is not valid BSON at byte ${at}. Run the job again; if the error stays, check the collection with the validate command.`,
  );
}

/** BSON bytes, and the bounds checks that every reader of them goes through. */
export class BsonInput {
  readonly bytes: Buffer;
  readonly view: DataView;
  private readonly buffer: ArrayBufferLike;
  private readonly offset: number;

  constructor(bytes: Uint8Array) {
    this.buffer = bytes.buffer;
    this.offset = bytes.byteOffset;
    this.bytes = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
    this.view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
  }

  /** Where the value at `at` ends. It is whole, and ends at `limit` at the latest. */
  valueEnd(tag: number, at: number, limit: number): number {
    const size = FIXED_SIZES[tag];
    const end = size >= 0 ? at + size : this.sizedValueEnd(tag, at, limit);
    if (end > limit) throw damagedBson(at);
    return end;
  }

  /** The common types apart from the rest, so that V8 finds them small enough to inline. */
  private sizedValueEnd(tag: number, at: number, limit: number): number {
    const header = HEADER_SIZES[tag];
    if (header >= 0 && at + 4 <= limit) {
      const end = at + header + this.view.getInt32(at, true);
      if (end >= at + 5 && end <= limit && this.bytes[end - 1] === 0) return end;
    }
    return this.rareValueEnd(tag, at, limit);
  }

  private rareValueEnd(tag: number, at: number, limit: number): number {
    if (tag === Tag.Regex) return this.nameEnd(this.nameEnd(at, limit), limit);
    const size = at + 4 > limit ? -1 : this.view.getInt32(at, true);
    if (tag === Tag.Binary && size >= 0) return at + 5 + size;
    if (tag === Tag.DBPointer && size > 0 && this.bytes[at + 3 + size] === 0) return at + size + 16;
    throw damagedBson(at);
  }

  /** The place after the zero that ends the name at `at`. */
  nameEnd(at: number, limit: number): number {
    const bytes = this.bytes;
    while (at < limit) if (bytes[at++] === 0) return at;
    throw damagedBson(at);
  }

  /** The elements of the document or array at `start`. For cold paths: it makes an object for each. */
  elements(start: number = 0): Element[] {
    const limit = this.valueEnd(Tag.Document, start, this.bytes.length) - 1;
    const elements: Element[] = [];
    for (let position = start + 4; position < limit; position = elements.at(-1)!.end)
      elements.push(this.elementAt(position, limit));
    return elements;
  }

  name(element: Element): string {
    return this.bytes.toString('utf8', element.nameAt, element.at - 1);
  }

  /** Compares without making a string, unless the name is more than ASCII. */
  isNamed({ nameAt, at }: Pick<Element, 'nameAt' | 'at'>, name: string): boolean {
    for (let i = 0; i < name.length; i++) {
      const code = name.charCodeAt(i);
      if (code >= 0x80) return this.bytes.toString('utf8', nameAt, at - 1) === name;
      if (this.bytes[nameAt + i] !== code) return false;
    }
    return at - 1 - nameAt === name.length;
  }

  /** The first field of that name, which is the one that the server's queries see. */
  field(start: number, name: string): Element | undefined {
    const limit = this.valueEnd(Tag.Document, start, this.bytes.length) - 1;
    for (let position = start + 4; position < limit;) {
      const element = this.elementAt(position, limit);
      if (this.isNamed(element, name)) return element;
      position = element.end;
    }
    return undefined;
  }

  private elementAt(position: number, limit: number): Element {
    const tag = this.bytes[position];
    const at = this.nameEnd(position + 1, limit);
    return { tag, nameAt: position + 1, at, end: this.valueEnd(tag, at, limit) };
  }

  /** The text of a string, symbol or code value. */
  text(at: number, end: number): string {
    return this.bytes.toString('utf8', at + 4, end - 1);
  }

  isUtf8(start: number, end: number): boolean {
    return isUtf8(this.slice(start, end));
  }

  /** As `bytes.subarray`, which is slower because it makes a Buffer. */
  slice(start: number, end: number): Uint8Array {
    return new Uint8Array(this.buffer, this.offset + start, end - start);
  }

  /** An Int64 as a number, exact up to 2^53 and never rounded back into that range. */
  int64AsNumber(at: number): number {
    return this.view.getInt32(at + 4, true) * 2 ** 32 + this.view.getUint32(at, true);
  }
}

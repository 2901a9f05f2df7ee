import {
  Binary,
  BSONRegExp,
  BSONSymbol,
  Code,
  DBRef,
  Double,
  Int32,
  Long,
  MaxKey,
  MinKey,
  ObjectId,
  Timestamp,
  UUID,
} from 'mongodb';
import { MAX_DEPTH } from '../support/limits.js';
import type { Fields } from '../support/objects.js';
import { copyDecimal } from './decimal.js';
import { damagedBson, type BsonInput } from './input.js';
import { objectOf } from './key-order.js';
import { OLD_BINARY_SUBTYPE, Tag, UUID_SUBTYPE } from './tags.js';

/** Where a value lies. */
export interface Span {
  readonly tag: number;
  readonly at: number;
  readonly end: number;
}

/** Makes the JavaScript form of a document from its fields. */
type Gather = (fields: [string, unknown][]) => unknown;

/** A value as the `bson` package's classes hold it, numbers included, so that it is written back the same. */
export function readValue(input: BsonInput, span: Span): unknown {
  return read(input, span, objectOf, 0);
}

export function readDocument(input: BsonInput, at: number = 0): Fields {
  const end = input.valueEnd(Tag.Document, at, input.bytes.length);
  return readValue(input, { tag: Tag.Document, at, end }) as Fields;
}

/** As `readValue`, with documents as Maps: an object would move names such as "1" to the front and so match nothing. */
export function readOrdered(input: BsonInput, span: Span): unknown {
  return read(input, span, (fields) => new Map(fields), 0);
}

/** Where the data of a binary value starts. */
export function binaryStart(input: BsonInput, at: number, end: number): number {
  if (input.bytes[at + 4] !== OLD_BINARY_SUBTYPE) return at + 5;
  if (at + 9 > end || input.view.getInt32(at + 5, true) !== end - at - 9) throw damagedBson(at);
  return at + 9;
}

export function makeBinary(data: Uint8Array, subtype: number): Binary {
  const own = Buffer.from(data);
  return subtype === UUID_SUBTYPE && own.length === 16 ? new UUID(own) : new Binary(own, subtype);
}

export function booleanAt(input: BsonInput, at: number): boolean {
  if (input.bytes[at] > 1) throw damagedBson(at);
  return input.bytes[at] === 1;
}

/** Where the scope document of a code value starts. */
export function scopeStart(input: BsonInput, at: number, end: number): number {
  const start = input.valueEnd(Tag.String, at + 4, end);
  if (input.valueEnd(Tag.Document, start, end) !== end) throw damagedBson(at);
  return start;
}

function read(input: BsonInput, { tag, at, end }: Span, gather: Gather, depth: number): unknown {
  const { bytes, view } = input;
  if (depth > MAX_DEPTH) throw damagedBson(at);
  switch (tag) {
    case Tag.Double:
      return new Double(view.getFloat64(at, true));
    case Tag.Int32:
      return new Int32(view.getInt32(at, true));
    case Tag.Int64:
      return new Long(view.getInt32(at, true), view.getInt32(at + 4, true));
    case Tag.Decimal:
      return copyDecimal(bytes, at);
    case Tag.String:
      return input.text(at, end);
    case Tag.Symbol:
      return new BSONSymbol(input.text(at, end));
    case Tag.Boolean:
      return booleanAt(input, at);
    case Tag.Date:
      return new Date(input.int64AsNumber(at));
    case Tag.Timestamp:
      return new Timestamp({ i: view.getUint32(at, true), t: view.getUint32(at + 4, true) });
    case Tag.ObjectId:
      return new ObjectId(bytes.subarray(at, end));
    case Tag.Binary:
      return makeBinary(bytes.subarray(binaryStart(input, at, end), end), bytes[at + 4]);
    case Tag.Document:
      return gather(input.elements(at).map((field) => [input.name(field), read(input, field, gather, depth + 1)]));
    case Tag.Array:
      return input.elements(at).map((item) => read(input, item, gather, depth + 1));
    case Tag.Regex: {
      const [pattern, options] = bytes.toString('utf8', at, end).split('\0');
      // The constructor refuses flags that the server stores without complaint.
      return Object.assign(new BSONRegExp(pattern), { options });
    }
    case Tag.Code:
      return new Code(input.text(at, end));
    case Tag.CodeWithScope: {
      const start = scopeStart(input, at, end);
      const scope = read(input, { tag: Tag.Document, at: start, end }, gather, depth + 1);
      return new Code(input.text(at + 4, start), scope as Fields);
    }
    case Tag.DBPointer:
      return new DBRef(input.text(at, end - 12), new ObjectId(bytes.subarray(end - 12, end)));
    case Tag.MinKey:
      return new MinKey();
    case Tag.MaxKey:
      return new MaxKey();
    case Tag.Undefined:
      return undefined;
    default:
      return null;
  }
}

import { BsonInput, damagedBson } from './input.js';
import { Tag } from './tags.js';
import { readValue, type Span } from './values.js';

/** Documents that lie in one buffer, undecoded. */
export interface RawDocuments {
  readonly input: BsonInput;
  /** Where each document starts. Each has been checked to lie inside the buffer. */
  readonly starts: readonly number[];
}

/** One undecoded document. */
export interface DocumentRef {
  readonly input: BsonInput;
  readonly start: number;
}

export function documentEnd(input: BsonInput, start: number): number {
  return start + input.view.getInt32(start, true);
}

/** The documents of the array at `start`. */
export function documentsOfArray(input: BsonInput, start: number, end: number): RawDocuments {
  const starts: number[] = [];
  for (let position = start + 4; position < end - 1;) {
    if (input.bytes[position] !== Tag.Document) throw damagedBson(position);
    const at = input.nameEnd(position + 1, end - 1);
    position = input.valueEnd(Tag.Document, at, end - 1);
    starts.push(at);
  }
  return { input, starts };
}

/** Documents that follow each other with nothing between them. */
export function documentsOfSequence(bytes: Uint8Array): RawDocuments {
  const input = new BsonInput(bytes);
  const starts: number[] = [];
  for (let at = 0; at < bytes.length; at = input.valueEnd(Tag.Document, at, bytes.length)) starts.push(at);
  return { input, starts };
}

/** The `_id` of the document at `start`, or its value at another path, as a row would hold it. */
export function idOf(input: BsonInput, start: number, path: string = '_id'): unknown {
  const id = spanAt(input, start, path.split('.'));
  if (!id) return undefined;
  if (id.tag === Tag.Int64) return input.view.getBigInt64(id.at, true);
  const value = readValue(input, id);
  return id.tag === Tag.Int32 || id.tag === Tag.Double ? Number(value) : value;
}

/** The value at a dotted path, through documents only. */
export function spanAt(input: BsonInput, start: number, steps: readonly string[]): Span | undefined {
  let span: Span | undefined = { tag: Tag.Document, at: start, end: start };
  for (const step of steps) span = span?.tag === Tag.Document ? input.field(span.at, step) : undefined;
  return span;
}

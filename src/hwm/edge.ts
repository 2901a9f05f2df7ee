import { BSON } from 'mongodb';
import { documentsOfSequence } from '../bson/documents.js';
import { BsonInput } from '../bson/input.js';
import { BsonOutput, encodeName } from '../bson/output.js';
import { readOrdered, readValue, type Span } from '../bson/values.js';
import type { HWMEdge } from './hwm.js';
import { markTypeOf, markValueAt, type MarkValue } from './value.js';

/** One version of a document, as an edge remembers it. */
export interface KnownDocument {
  readonly value: MarkValue;
  /** The BSON document `{ i: _id, v: value }`, a character per byte, so that it can be a Map's key. */
  readonly key: string;
  /** The part of `key` that holds the `_id`. Empty for a document of a view that has none. */
  readonly id: string;
}

/** The documents whose values lie from `from` to `to`, remembered only by their number and a digest. */
export interface Slice {
  from: MarkValue;
  to: MarkValue;
  count: number;
  digest: readonly [number, number];
}

/** The delivered documents from `floor` up, in ascending order. One of the two lists is empty. */
export interface Edge {
  readonly floor: MarkValue;
  readonly documents: readonly KnownDocument[];
  readonly slices: readonly Slice[];
}

const ID = encodeName('i');
const VALUE = encodeName('v');
const scratch = new BsonOutput();

export function knownDocument(input: BsonInput, id: Span | undefined, span: Span, value: MarkValue): KnownDocument {
  scratch.length = 0;
  scratch.beginDocument();
  if (id) {
    scratch.element(id.tag, ID);
    scratch.copy(input.bytes, id.at, id.end);
  }
  const idEnd = scratch.length;
  scratch.element(span.tag, VALUE);
  scratch.copy(input.bytes, span.at, span.end);
  scratch.endDocument(0);
  const key = scratch.bytes.toString('latin1', 0, scratch.length);
  return { value, key, id: key.slice(4, idEnd) };
}

/** The document's `_id`, fit for a query. */
export function idValueOf({ key }: KnownDocument): unknown {
  const input = new BsonInput(Buffer.from(key, 'latin1'));
  return readOrdered(input, input.field(0, 'i')!);
}

/** `known` is base64 of BSON documents in a row: either `{ i, v }` or `{ from, to, count, digest }`. */
export function packEdge({ floor, documents, slices }: Edge): HWMEdge {
  const listed = Buffer.from(documents.map(({ key }) => key).join(''), 'latin1');
  const parts = [listed, ...slices.map((slice) => BSON.serialize(slice))];
  return { floor, known: Buffer.concat(parts).toString('base64') };
}

/** Undefined if the edge is damaged. */
export function unpackEdge({ floor, known }: HWMEdge): Edge | undefined {
  const documents: KnownDocument[] = [];
  const slices: Slice[] = [];
  const bytes = Buffer.from(known, 'base64');
  if (bytes.toString('base64') !== known) return undefined;
  try {
    const { input, starts } = documentsOfSequence(bytes);
    for (const start of starts) {
      const field = (name: string): Span => input.field(start, name)!;
      const valueOf = (name: string): MarkValue => {
        const value = markValueAt(input, field(name));
        if (markTypeOf(value) !== markTypeOf(floor)) throw new TypeError('a value of another type');
        // Under a collation, the floor stands for each spelling that ties with it.
        return typeof floor === 'string' ? floor : value!;
      };
      if (field('v')) {
        documents.push(knownDocument(input, field('i'), field('v'), valueOf('v')));
      } else {
        const [first, second] = (readValue(input, field('digest')) as unknown[]).map(Number);
        const count = Number(readValue(input, field('count')));
        slices.push({ from: valueOf('from'), to: valueOf('to'), count, digest: [first, second] });
      }
    }
  } catch {
    // Broken BSON, a missing field and a wrong type are all the same damage.
    return undefined;
  }
  return documents.length > 0 && slices.length > 0 ? undefined : { floor, documents, slices };
}

import { RecordBatch } from '../batch/record-batch.js';
import { decodeRows, encodeRows } from '../batch/reshape.js';
import type { ArrayVector } from '../codec/types/array.js';
import { IntegerVector } from '../codec/types/integer.js';
import { StructVector } from '../codec/types/struct.js';
import { NULL, type Vector } from '../codec/vector.js';
import type { DataType } from '../schema/data-type.js';
import { Schema } from '../schema/schema.js';
import type { Layout, Level } from './layout.js';

/** The rows that one array of a batch's documents gives. */
export interface ChildBatch {
  readonly batch: RecordBatch;
  /** Document i has the rows from `starts[i]` to `starts[i + 1]`. */
  readonly starts: Int32Array;
  /** Those of the document's own field that holds the array. */
  readonly gaps: Uint8Array | undefined;
}

export interface SplitBatch {
  readonly root: RecordBatch;
  /** One for each child of the layout. */
  readonly children: readonly ChildBatch[];
}

/** The items of an array as rows, each with its document and its position at each level. */
interface Items {
  readonly rows: StructVector;
  readonly documents: Int32Array;
  readonly positions: readonly Int32Array[];
}

/**
 * A field inside structs, on the same buffers. It has no value where any of them has none. It counts as missing only
 * where the outermost does, since an update replaces a document's field as a whole.
 */
function columnAt(rows: StructVector, route: readonly number[]): Vector {
  const outermost = rows.children[route[0]];
  const vectors: Vector[] = [rows];
  for (const index of route) vectors.push((vectors.at(-1) as StructVector).children[index]);
  const column = vectors.at(-1)!;
  if (vectors.every(({ gaps }) => !gaps) || (column === outermost && !rows.gaps)) return column;
  const merged = outermost.gaps?.slice() ?? new Uint8Array(rows.length);
  for (const { gaps } of vectors) if (gaps) for (let i = 0; i < rows.length; i++) if (gaps[i]) merged[i] ||= NULL;
  return Object.create(column, { gaps: { value: merged } }) as Vector;
}

/** The slots at these indexes, which may repeat. */
function gather(type: DataType, vector: Vector, indexes: Int32Array): Vector {
  const wrapped = new StructVector({ length: vector.length, gaps: undefined }, ['v'], [vector]);
  return decodeRows(new Schema([{ name: 'v', type }]), encodeRows(wrapped, indexes)).children[0];
}

function itemsOf(above: Items, route: readonly number[]): Items {
  const { offsets, items } = columnAt(above.rows, route) as ArrayVector;
  const owners = new Int32Array(items.length);
  const own = new Int32Array(items.length);
  for (let row = 0; row < above.rows.length; row++) {
    for (let item = offsets[row]; item < offsets[row + 1]; item++) {
      owners[item] = row;
      own[item] = item - offsets[row];
    }
  }
  const inherited = (values: Int32Array): Int32Array => owners.map((owner) => values[owner]);
  return {
    rows: items as StructVector,
    documents: inherited(above.documents),
    positions: [...above.positions.map(inherited), own],
  };
}

function startsOf(documents: Int32Array, count: number): Int32Array {
  const starts = new Int32Array(count + 1);
  for (let row = 0; row < documents.length; row++) starts[documents[row] + 1]++;
  for (let document = 0; document < count; document++) starts[document + 1] += starts[document];
  return starts;
}

function batchOf({ schema, columns }: Level, rows: StructVector, key: readonly Vector[]): RecordBatch {
  const names = schema.fields.map(({ name }) => name);
  const vectors = [...key, ...columns.map((route) => columnAt(rows, route))];
  return new RecordBatch(schema, new StructVector({ length: rows.length, gaps: undefined }, names, vectors));
}

/** Turns a batch of the layout's source into flat ones. Only the keys of the children take new memory. */
export function split(layout: Layout, batch: RecordBatch): SplitBatch {
  const rows = batch.storable();
  const top: Items = { rows, documents: new Int32Array(rows.length).map((_, row) => row), positions: [] };
  const levels: Items[] = [];
  const children: ChildBatch[] = [];
  for (const level of layout.children) {
    const items = itemsOf(level.parent < 0 ? top : levels[level.parent], level.route);
    const key = [
      gather(level.schema.fields[0].type, rows.children[layout.idColumn], items.documents),
      ...items.positions.map((values) => new IntegerVector({ length: values.length, gaps: undefined }, values)),
    ];
    const { gaps } = level.parent < 0 ? rows.children[level.route[0]] : children[level.parent];
    levels.push(items);
    children.push({ batch: batchOf(level, items.rows, key), starts: startsOf(items.documents, rows.length), gaps });
  }
  return { root: batchOf(layout.root, rows, []), children };
}

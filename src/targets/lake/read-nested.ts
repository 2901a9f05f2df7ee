import type { SchemaElement, SchemaTree } from 'hyparquet';
import { ArrayVector } from '../../codec/types/array.js';
import { MapVector } from '../../codec/types/map.js';
import type { StringVector } from '../../codec/types/string.js';
import { StructVector } from '../../codec/types/struct.js';
import { NULL, type Slots, type Vector } from '../../codec/vector.js';
import type { DataType } from '../../schema/data-type.js';
import type { ColumnRows } from './read-column.js';
import type { Levels } from './read-pages.js';
import { leafTypeOf, leafVectorOf } from './read-values.js';
import { storedType } from './stored-schema.js';

/** A column of the file. */
export interface FileLeaf extends Levels {
  readonly path: readonly string[];
  readonly element: SchemaElement;
}

/** A field of the file, which is put together from the rows of its columns. */
export interface FileField {
  readonly type: DataType;
  readonly leaves: readonly FileLeaf[];
  assemble(rowsOf: (leaf: FileLeaf) => ColumnRows): Vector;
}

/** Where a field lies: how many lists are around it, and how many of the fields around it are optional or repeated. */
interface Place {
  readonly lists: number;
  readonly definition: number;
  /** The definition level from which the innermost of those lists has an item. */
  readonly item: number;
}

export const TOP: Place = { lists: 0, definition: 0, item: 0 };

const isRepeated = ({ element }: SchemaTree): boolean => element.repetition_type === 'REPEATED';

/** Reads the standard forms of lists and maps, and the older ones of Parquet's rules for compatibility. */
export function fileFieldOf(node: SchemaTree, outer: Place, isItem: boolean = false): FileField {
  const { element, children, path } = node;
  if (isRepeated(node) && !isItem) return listOf(outer, (inner) => [fileFieldOf(node, inner, true)]);
  const place = element.repetition_type === 'OPTIONAL' ? { ...outer, definition: outer.definition + 1 } : outer;
  if (children.length === 0) {
    const leaf = { path, element, maxDefinition: place.definition, maxRepetition: place.lists };
    const type = leafTypeOf(element);
    return {
      type,
      leaves: [leaf],
      assemble: (rowsOf) => leafVectorOf(rowsOf(leaf), element, type, slotsOf(rowsOf(leaf), place)),
    };
  }
  const [repeated] = children;
  const annotation = element.logical_type?.type ?? element.converted_type ?? '';
  if (/^(LIST|MAP)/.test(annotation) && isRepeated(repeated)) {
    const { name } = repeated.element;
    const isOwnItem =
      annotation === 'LIST' && (repeated.children.length !== 1 || name === 'array' || name === `${element.name}_tuple`);
    return listOf(place, (inner) =>
      isOwnItem ? [fileFieldOf(repeated, inner, true)] : repeated.children.map((child) => fileFieldOf(child, inner)),
    );
  }
  const names = children.map((child) => child.element.name);
  const fields = children.map((child) => fileFieldOf(child, place));
  const leaves = fields.flatMap((field) => field.leaves);
  return {
    type: storedType({ kind: 'struct', fields: fields.map(({ type }, i) => ({ name: names[i], type })) }),
    leaves,
    assemble: (rowsOf) =>
      new StructVector(
        slotsOf(rowsOf(leaves[0]), place),
        names,
        fields.map((field) => field.assemble(rowsOf)),
      ),
  };
}

/** An array has one part, and a map its keys and its values. */
function listOf(place: Place, partsAt: (inner: Place) => FileField[]): FileField {
  const inner = { lists: place.lists + 1, definition: place.definition + 1, item: place.definition + 1 };
  const parts = partsAt(inner);
  const leaves = parts.flatMap((part) => part.leaves);
  return {
    type: storedType({ kind: parts.length === 1 ? 'array' : 'map', element: parts.at(-1)!.type }),
    leaves,
    assemble(rowsOf) {
      const rows = rowsOf(leaves[0]);
      const slots = slotsOf(rows, place);
      const offsets = offsetsOf(rows, place, slots.length);
      const [first, second] = parts.map((part) => part.assemble(rowsOf));
      return second
        ? new MapVector(slots, offsets, first as StringVector, second)
        : new ArrayVector(slots, offsets, first);
    },
  };
}

function slotsOf({ entries, repetitions, definitions }: ColumnRows, { lists, definition, item }: Place): Slots {
  let gaps: Uint8Array | undefined;
  let length = 0;
  for (let at = 0; at < entries; at++) {
    if (repetitions[at] > lists || definitions[at] < item) continue;
    if (definitions[at] < definition) (gaps ??= new Uint8Array(entries))[length] = NULL;
    length++;
  }
  return { length, gaps: gaps?.subarray(0, length) };
}

function offsetsOf({ entries, repetitions, definitions }: ColumnRows, place: Place, length: number): Int32Array {
  const { lists, definition, item } = place;
  const offsets = new Int32Array(length + 1);
  for (let at = 0, slot = 0, items = 0; at < entries; at++) {
    if (repetitions[at] > lists + 1 || definitions[at] < item) continue;
    if (repetitions[at] <= lists) slot++;
    if (definitions[at] > definition) items++;
    offsets[slot] = items;
  }
  return offsets;
}

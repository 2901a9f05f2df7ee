import type { ArrayVector } from '../../../../codec/types/array.js';
import type { MapVector } from '../../../../codec/types/map.js';
import type { StructVector } from '../../../../codec/types/struct.js';
import type { Vector } from '../../../../codec/vector.js';
import type { DataType } from '../../../../schema/data-type.js';
import { MAP_KEY } from './elements.js';
import { Scratch } from './scratch.js';

/** Parquet stores a nested column as a flat list, with an entry for each value, null and empty list. */
export interface Entries {
  readonly count: number;
  /** An entry's slot in the vector. One that ends early has the complement of its definition level, so is negative. */
  readonly slots: Int32Array;
  /** Zero starts a row. Undefined outside lists, where each entry is a row. */
  readonly repetitions: Int32Array | undefined;
  /** The definition level of the entries that have a slot. */
  readonly definition: number;
  /** How many lists lie around them. */
  readonly lists: number;
}

type OnLeaf = (vector: Vector, entries: Entries) => void;

/** By definition level and by list, so that a field leaves the entries of its parent alone. */
const SLOTS: Scratch[] = [];
const REPETITIONS: Scratch[] = [];
const room = (pool: Scratch[], level: number, count: number): Int32Array => (pool[level] ??= new Scratch()).take(count);

/** Gives the entries of some rows for each column in turn. They are valid during the call. */
export function shred(schema: DataType, rows: StructVector, from: number, to: number, onLeaf: OnLeaf): void {
  const slots = room(SLOTS, 0, to - from);
  for (let row = from; row < to; row++) slots[row - from] = row;
  descend(schema, rows, { count: to - from, slots, repetitions: undefined, definition: 0, lists: 0 }, onLeaf);
}

function visit(type: DataType, vector: Vector, entries: Entries, onLeaf: OnLeaf): void {
  if (type.mayLackValue) entries = endAtGaps(entries, vector.gaps, type.shape.kind === 'null');
  else if (vector.gaps) refuseGaps(entries, vector.gaps);
  descend(type, vector, entries, onLeaf);
}

function descend({ shape }: DataType, vector: Vector, entries: Entries, onLeaf: OnLeaf): void {
  if (shape.kind === 'struct') {
    shape.fields.forEach(({ type }, i) => visit(type, (vector as StructVector).children[i], entries, onLeaf));
  } else if (shape.kind === 'array' || shape.kind === 'map') {
    const { offsets, items } = vector as ArrayVector;
    const inner = itemsOf(entries, offsets);
    if (shape.kind === 'map') visit(MAP_KEY, (vector as MapVector).keys, inner, onLeaf);
    visit(shape.element, items, inner, onLeaf);
  } else onLeaf(vector, entries);
}

function endAtGaps(entries: Entries, gaps: Uint8Array | undefined, isAllNull: boolean): Entries {
  const { count, slots: outer, repetitions, definition, lists } = entries;
  const slots = gaps || isAllNull ? room(SLOTS, definition + 1, count) : outer;
  if (slots !== outer) {
    for (let i = 0; i < count; i++) {
      const slot = outer[i];
      slots[i] = slot >= 0 && (isAllNull || gaps![slot] !== 0) ? ~definition : slot;
    }
  }
  return { count, slots, repetitions, definition: definition + 1, lists };
}

/** The slot of a null holds arbitrary bytes, which must not be written as a value. */
function refuseGaps({ count, slots }: Entries, gaps: Uint8Array): void {
  for (let i = 0; i < count; i++) {
    if (slots[i] >= 0 && gaps[slots[i]] !== 0) throw new Error('A column that is not nullable lacks a value.');
  }
}

function itemsOf(entries: Entries, offsets: Int32Array): Entries {
  const { count: outerCount, slots: outer, repetitions: outerRepetitions, definition } = entries;
  const lists = entries.lists + 1;
  let count = 0;
  for (let i = 0; i < outerCount; i++) count += outer[i] < 0 ? 1 : offsets[outer[i] + 1] - offsets[outer[i]] || 1;
  const slots = room(SLOTS, definition + 1, count);
  const repetitions = room(REPETITIONS, lists, count);
  for (let i = 0, at = 0; i < outerCount; i++) {
    const slot = outer[i];
    repetitions[at] = outerRepetitions ? outerRepetitions[i] : 0;
    if (slot < 0) {
      slots[at++] = slot;
      continue;
    }
    const start = offsets[slot];
    const end = offsets[slot + 1];
    slots[at++] = start < end ? start : ~definition;
    for (let item = start + 1; item < end; item++) {
      repetitions[at] = lists;
      slots[at++] = item;
    }
  }
  return { count, slots, repetitions, definition: definition + 1, lists };
}

import { Mismatch } from '../../../bson/mismatch.js';
import type { ArrayVector } from '../../../codec/types/array.js';
import { ABSENT, type Vector } from '../../../codec/vector.js';
import { CANONICAL, PLAIN } from '../../../json/dialects.js';
import type { TextOutput } from '../../../json/output.js';
import { jsonWriter, type SlotWriter } from '../../../json/writer.js';
import type { DataType, Field } from '../../../schema/data-type.js';
import { scalarOf } from './column-types.js';
import { scalarWriter, writeNull, type CopySink } from './scalars.js';

const JSONB_VERSION = 1;

/** Writes a column's slots as the values of binary COPY, in the type that `columnTypeOf` gives. */
export function cellWriter({ name, type }: Field, vector: Vector, isId: boolean, sink: CopySink): SlotWriter {
  const { output } = sink;
  const { shape } = type;
  if (scalarOf(type)) return orNull(vector, output, scalarWriter(type, vector, sink, name));
  if (isId) {
    // Null is an id like any other, and a primary key takes no NULL.
    const write = sized(output, jsonWriter(type, vector, { output, dialect: CANONICAL }));
    const { gaps } = vector;
    return gaps ? (index) => (gaps[index] === ABSENT ? writeNull(output) : write(index)) : write;
  }
  if (shape.kind === 'array' && scalarOf(shape.element))
    return orNull(vector, output, sized(output, arrayWriter(shape.element, vector as ArrayVector, sink, name)));
  const writeJson = jsonWriter(type, vector, { ...sink, dialect: PLAIN }, name);
  return orNull(vector, output, sized(output, writeJson, JSONB_VERSION));
}

function orNull({ gaps }: Vector, output: TextOutput, write: SlotWriter): SlotWriter {
  return gaps ? (index) => (gaps[index] ? writeNull(output) : write(index)) : write;
}

/** Puts the size in front of a value, and the version of its format if it has one. */
function sized(output: TextOutput, write: SlotWriter, version?: number): SlotWriter {
  return (index) => {
    const at = output.claim(4);
    if (version !== undefined) output.byte(version);
    write(index);
    output.view.setInt32(at, output.length - at - 4);
  };
}

function arrayWriter(element: DataType, { offsets, items }: ArrayVector, sink: CopySink, path: string): SlotWriter {
  const { output } = sink;
  const { oid } = scalarOf(element)!;
  const writeItem = orNull(items, output, scalarWriter(element, items, sink, `${path}[]`));
  const mayHaveNulls = items.gaps ? 1 : 0;
  return (index) => {
    const first = offsets[index];
    const count = offsets[index + 1] - first;
    // An empty array has no dimension. Any other has one, with its length and its first subscript.
    const at = output.claim(count === 0 ? 12 : 20);
    const { view } = output;
    view.setInt32(at, count === 0 ? 0 : 1);
    view.setInt32(at + 4, mayHaveNulls);
    view.setInt32(at + 8, oid);
    if (count === 0) return;
    view.setInt32(at + 12, count);
    view.setInt32(at + 16, 1);
    for (let item = 0; item < count; item++) {
      try {
        writeItem(first + item);
      } catch (error) {
        throw Mismatch.under(error, item);
      }
    }
  };
}

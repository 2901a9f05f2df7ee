import { Mismatch } from '../bson/mismatch.js';
import { escapedKey } from '../bson/to-json.js';
import type { FixedBytesVector } from '../codec/fixed-bytes.js';
import type { AnyVector } from '../codec/types/any.js';
import type { ArrayVector } from '../codec/types/array.js';
import type { BinaryVector } from '../codec/types/binary.js';
import type { MapVector } from '../codec/types/map.js';
import type { StringVector } from '../codec/types/string.js';
import type { StructVector } from '../codec/types/struct.js';
import { ABSENT, type Vector } from '../codec/vector.js';
import type { DataType, Field } from '../schema/data-type.js';
import type { Dialect } from './dialects.js';
import { NUL, type JsonFault, type OnJsonFault } from './faults.js';
import { OpenKeys, writeKey } from './keys.js';
import { Literal, type TextOutput } from './output.js';
import { UntypedWriter } from './untyped.js';

const [TRUE, FALSE, NULL] = ['true', 'false', 'null'].map((text) => new Literal(text));

/** Writes one slot of the column that it was made for. */
export type SlotWriter = (index: number) => void;

export interface JsonSink {
  readonly output: TextOutput;
  readonly dialect: Dialect;
  /** Without it, a NUL is escaped and a repeated key is written twice. */
  readonly onFault?: OnJsonFault;
}

/** Writes a column's slots as JSON, straight from its buffers. `path` names the column in faults. */
export function jsonWriter(type: DataType, vector: Vector, sink: JsonSink, path: string = ''): SlotWriter {
  const write = valueWriter(type, vector, sink, path);
  const { gaps } = vector;
  const { output } = sink;
  return gaps ? (index) => (gaps[index] ? output.literal(NULL) : write(index)) : write;
}

function valueWriter(type: DataType, vector: Vector, sink: JsonSink, path: string): SlotWriter {
  const { shape } = type;
  const { output, dialect, onFault } = sink;
  const numbers = vector.values as ArrayLike<number>;
  const { bytes, view } = vector as FixedBytesVector<unknown>;
  switch (shape.kind) {
    case 'string': {
      const { data, offsets } = vector as StringVector;
      const onNul = onFault && (() => onFault(NUL, path));
      return (index) => output.quoted(data, offsets[index], offsets[index + 1], onNul);
    }
    case 'boolean':
      return (index) => output.literal(numbers[index >> 3] & (1 << (index & 7)) ? TRUE : FALSE);
    case 'byte':
    case 'short':
    case 'integer':
      return (index) => output.integer(numbers[index]);
    case 'long':
      return (index) => dialect.long(output, view, index * 8);
    case 'float':
    case 'double':
      return (index) => dialect.double(output, numbers[index]);
    case 'decimal':
      return (index) => dialect.decimal(output, view, index * 16);
    case 'timestamp':
      return (index) => dialect.time(output, view, index * 8);
    case 'day':
      return (index) => dialect.day(output, numbers[index]);
    case 'objectId':
      return (index) => dialect.objectId(output, bytes, index * 12);
    case 'uuid': {
      const buffer = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
      return (index) => dialect.uuid(output, buffer, index * 16);
    }
    case 'binary': {
      const { data, offsets, subtypes } = vector as BinaryVector;
      return (index) => dialect.binary(output, data, offsets[index], offsets[index + 1], subtypes[index]);
    }
    case 'null':
      return () => output.literal(NULL);
    case 'any': {
      const { input, tags, offsets } = vector as AnyVector;
      const onOwnFault = onFault && ((fault: JsonFault) => onFault(fault, path));
      const writer = new UntypedWriter(output, dialect.untyped ?? dialect, input, !type.isRescued, onOwnFault);
      return (index) => writer.value(tags[index], offsets[index], offsets[index + 1], 0);
    }
    case 'array':
      return arrayWriter(shape.element, vector as ArrayVector, sink, path);
    case 'map':
      return mapWriter(shape.element, vector as MapVector, sink, path);
    case 'struct':
      return structWriter(shape.fields, vector as StructVector, sink, path);
  }
}

function arrayWriter(element: DataType, { offsets, items }: ArrayVector, sink: JsonSink, path: string): SlotWriter {
  const { output } = sink;
  const writeItem = jsonWriter(element, items, sink, `${path}[]`);
  return (index) => {
    const first = offsets[index];
    output.byte(0x5b);
    for (let item = first; item < offsets[index + 1]; item++) {
      if (item > first) output.comma();
      try {
        writeItem(item);
      } catch (error) {
        throw Mismatch.under(error, item - first);
      }
    }
    output.byte(0x5d);
  };
}

function mapWriter(element: DataType, { offsets, keys, items }: MapVector, sink: JsonSink, path: string): SlotWriter {
  const { output, onFault } = sink;
  const writeItem = jsonWriter(element, items, sink, `${path}.*`);
  const open = new OpenKeys(output);
  return (index) => {
    const first = offsets[index];
    output.byte(0x7b);
    for (let item = first; item < offsets[index + 1]; item++) {
      if (item > first) output.comma();
      const keyAt = output.length;
      writeKey(output, keys.data, keys.offsets[item], keys.offsets[item + 1]);
      if (onFault) open.add(keyAt);
      output.colon();
      try {
        writeItem(item);
      } catch (error) {
        throw Mismatch.under(error, keys.get(item)!);
      }
    }
    output.byte(0x7d);
    const key = open.close(0);
    if (key !== undefined) onFault?.({ kind: 'repeatedKey', key }, path);
  };
}

/** What stands before a field's value, as the first of its object and as a later one. */
interface Labels {
  readonly first: Literal;
  readonly later: Literal;
}

/** Writers are made for each batch, and a wide schema has thousands of labels. */
const labels = new WeakMap<Field, Labels>();

function labelsOf(field: Field): Labels {
  if (!labels.has(field)) {
    const key = escapedKey(field.name);
    labels.set(field, { first: new Literal(`{${key}: `), later: new Literal(`, ${key}: `) });
  }
  return labels.get(field)!;
}

function structWriter(fields: readonly Field[], { children }: StructVector, sink: JsonSink, path: string): SlotWriter {
  const { output } = sink;
  const members = fields.map((field, column) => ({
    name: field.name,
    ...labelsOf(field),
    gaps: children[column].gaps,
    write: jsonWriter(field.type, children[column], sink, path === '' ? field.name : `${path}.${field.name}`),
  }));
  return (index) => {
    let isFirst = true;
    for (let field = 0; field < members.length; field++) {
      const { name, first, later, gaps, write } = members[field];
      if (gaps !== undefined && gaps[index] === ABSENT) continue;
      output.literal(isFirst ? first : later);
      isFirst = false;
      try {
        write(index);
      } catch (error) {
        throw Mismatch.under(error, name);
      }
    }
    if (isFirst) output.byte(0x7b);
    output.byte(0x7d);
  };
}

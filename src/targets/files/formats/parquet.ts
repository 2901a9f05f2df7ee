import { ByteWriter, ParquetWriter, type SchemaElement } from 'hyparquet-writer';
import { anyAsJson, decimalsAsText, decimalsAsUnits, eachValue } from '../../../codec/portable.js';
import type { AnyVector } from '../../../codec/types/any.js';
import type { ArrayVector } from '../../../codec/types/array.js';
import type { DecimalVector } from '../../../codec/types/decimal.js';
import type { MapVector } from '../../../codec/types/map.js';
import type { StructVector } from '../../../codec/types/struct.js';
import type { VarBytesVector } from '../../../codec/var-bytes.js';
import type { Vector } from '../../../codec/vector.js';
import type { DataType, ScalarKind } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import { t } from '../../../schema/t.js';
import { ConfigError } from '../../../support/errors.js';
import { setField, type Fields } from '../../../support/objects.js';
import { quote } from '../../../support/text.js';
import type { FileEncoder } from './encoder.js';

type Leaf = Omit<SchemaElement, 'name'>;

const TEXT: Leaf = { type: 'BYTE_ARRAY', converted_type: 'UTF8' };
const LEAVES: Record<ScalarKind, Leaf> = {
  string: TEXT,
  objectId: TEXT,
  any: TEXT,
  boolean: { type: 'BOOLEAN' },
  byte: { type: 'INT32', converted_type: 'INT_8' },
  short: { type: 'INT32', converted_type: 'INT_16' },
  integer: { type: 'INT32' },
  long: { type: 'INT64' },
  float: { type: 'FLOAT' },
  double: { type: 'DOUBLE' },
  timestamp: {
    type: 'INT64',
    converted_type: 'TIMESTAMP_MILLIS',
    logical_type: { type: 'TIMESTAMP', isAdjustedToUTC: true, unit: 'MILLIS' },
  },
  day: { type: 'INT32', converted_type: 'DATE' },
  uuid: { type: 'FIXED_LEN_BYTE_ARRAY', type_length: 16, logical_type: { type: 'UUID' } },
  binary: { type: 'BYTE_ARRAY' },
  null: { type: 'INT32', logical_type: { type: 'NULL' } },
};

/** A field and all inside it, in Parquet's depth-first order. */
function elementsOf(name: string, type: DataType): SchemaElement[] {
  const { shape } = type;
  const self = { name, repetition_type: type.mayLackValue ? 'OPTIONAL' : 'REQUIRED' } as const;
  switch (shape.kind) {
    case 'struct':
      if (shape.fields.length === 0)
        throw new ConfigError(
          `Parquet cannot hold the struct ${quote(name)}, which has no fields. Give it one, or declare it as t.any().`,
        );
      return [
        { ...self, num_children: shape.fields.length },
        ...shape.fields.flatMap((field) => elementsOf(field.name, field.type)),
      ];
    case 'array':
      return [
        { ...self, converted_type: 'LIST', num_children: 1 },
        { name: 'list', repetition_type: 'REPEATED', num_children: 1 },
        ...elementsOf('element', shape.element),
      ];
    case 'map':
      return [
        { ...self, converted_type: 'MAP', num_children: 1 },
        { name: 'key_value', repetition_type: 'REPEATED', num_children: 2 },
        ...elementsOf('key', t.string()),
        ...elementsOf('value', shape.element),
      ];
    case 'decimal': {
      const { precision, scale } = shape;
      if (precision === undefined) return [{ ...self, ...TEXT }];
      const physical: Leaf = precision <= 18 ? { type: 'INT64' } : { type: 'FIXED_LEN_BYTE_ARRAY', type_length: 16 };
      return [{ ...self, ...physical, converted_type: 'DECIMAL', precision, scale }];
    }
    default:
      return [{ ...self, ...LEAVES[shape.kind] }];
  }
}

/** A column in the values that the library takes, without the detour of dates and `bson` classes. */
function valuesOf({ shape }: DataType, vector: Vector): unknown[] {
  const { offsets, data } = vector as VarBytesVector<unknown>;
  switch (shape.kind) {
    case 'struct': {
      const columns = shape.fields.map((field, i) => valuesOf(field.type, (vector as StructVector).children[i]));
      return eachValue(vector, (index) => {
        const row: Fields = {};
        for (let i = 0; i < columns.length; i++) setField(row, shape.fields[i].name, columns[i][index]);
        return row;
      });
    }
    case 'array': {
      const items = valuesOf(shape.element, (vector as ArrayVector).items);
      return eachValue(vector, (index) => items.slice(offsets[index], offsets[index + 1]));
    }
    case 'map': {
      const keys = (vector as MapVector).keys.toArray();
      const entries = valuesOf(shape.element, (vector as MapVector).items).map((value, item) => ({
        key: keys[item],
        value,
      }));
      return eachValue(vector, (index) => entries.slice(offsets[index], offsets[index + 1]));
    }
    case 'objectId': {
      const bytes = vector.values as Uint8Array;
      const ids = Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
      // Not slices of one string: the footer keeps each row group's lowest and highest value, and so would keep that.
      return eachValue(vector, (index) => ids.toString('hex', 12 * index, 12 * index + 12));
    }
    case 'any':
      return anyAsJson(vector as AnyVector);
    case 'decimal':
      return shape.precision === undefined
        ? decimalsAsText(vector as DecimalVector)
        : decimalsAsUnits(vector as DecimalVector, shape.scale!);
    case 'uuid':
      return eachValue(vector, (index) => vector.values!.subarray(16 * index, 16 * index + 16));
    case 'binary':
      return eachValue(vector, (index) => data.subarray(offsets[index], offsets[index + 1]));
    case 'timestamp':
    case 'day':
      return eachValue(vector, (index) => vector.values![index]);
    default:
      return vector.toArray();
  }
}

/** The library's dictionaries take 0 and -0 for one value. */
function holdsFloats({ shape }: DataType): boolean {
  if (shape.kind === 'struct') return shape.fields.some(({ type }) => holdsFloats(type));
  return 'element' in shape ? holdsFloats(shape.element) : shape.kind === 'double' || shape.kind === 'float';
}

/** Each batch becomes a row group, compressed with Snappy. */
export function parquetEncoder(schema: Schema): FileEncoder {
  const [{ num_children }, ...elements] = elementsOf('root', schema);
  const bytes = new ByteWriter();
  const writer = new ParquetWriter({ writer: bytes, schema: [{ name: 'root', num_children }, ...elements] });
  const drain = (): Uint8Array[] => {
    const written = bytes.getBytes();
    bytes.index = 0;
    return [written];
  };
  return {
    encode(batch) {
      const { children } = batch.storable();
      void writer.write({
        columnData: schema.fields.map(({ name, type }, i) => ({
          name,
          data: valuesOf(type, children[i]),
          encoding: holdsFloats(type) ? 'PLAIN' : undefined,
        })),
        rowGroupSize: batch.numRows,
      });
      return drain();
    },
    finish() {
      void writer.finish();
      return drain();
    },
  };
}

import type * as Arrow from 'apache-arrow';
import { checkFrame, type DataFrame } from '../batch/data-frame.js';
import { RecordBatch } from '../batch/record-batch.js';
import { anyAsJson, decimalsAsText, decimalsAsUnits } from '../codec/portable.js';
import type { AnyVector } from '../codec/types/any.js';
import type { ArrayVector } from '../codec/types/array.js';
import type { DecimalVector } from '../codec/types/decimal.js';
import type { MapVector } from '../codec/types/map.js';
import type { StructVector } from '../codec/types/struct.js';
import type { VarBytesVector } from '../codec/var-bytes.js';
import type { Vector } from '../codec/vector.js';
import type { DataType, ScalarKind } from '../schema/data-type.js';
import type { Schema } from '../schema/schema.js';
import { isOwnType } from '../schema/spark-names.js';
import { t } from '../schema/t.js';
import { checkArgument, rule } from '../support/options.js';
import { arrow, TYPE_KEY } from './load.js';
import { RESCUED_KEY, rescueNoteFor } from './rescue-note.js';

function fieldOf(name: string, type: DataType): Arrow.Field {
  const { shape } = type;
  const metadata = new Map(isOwnType(shape) ? [[TYPE_KEY, shape.kind]] : []);
  return new (arrow().Field)(name, typeOf(type), type.mayLackValue, metadata);
}

const SCALARS: Record<ScalarKind, (a: typeof Arrow) => Arrow.DataType> = {
  string: (a) => new a.Utf8(),
  any: (a) => new a.Utf8(),
  boolean: (a) => new a.Bool(),
  byte: (a) => new a.Int8(),
  short: (a) => new a.Int16(),
  integer: (a) => new a.Int32(),
  long: (a) => new a.Int64(),
  float: (a) => new a.Float32(),
  double: (a) => new a.Float64(),
  timestamp: (a) => new a.TimestampMillisecond('UTC'),
  day: (a) => new a.DateDay(),
  objectId: (a) => new a.FixedSizeBinary(12),
  uuid: (a) => new a.FixedSizeBinary(16),
  binary: (a) => new a.Binary(),
  null: (a) => new a.Null(),
};

function typeOf({ shape }: DataType): Arrow.DataType {
  const a = arrow();
  if (shape.kind === 'decimal')
    return shape.precision === undefined ? new a.Utf8() : new a.Decimal(shape.scale!, shape.precision, 128);
  if (shape.kind === 'struct') return new a.Struct(shape.fields.map(({ name, type }) => fieldOf(name, type)));
  if (!('element' in shape)) return SCALARS[shape.kind](a);
  if (shape.kind === 'array') return new a.List(fieldOf('item', shape.element));
  const entry = new a.Struct([fieldOf('key', t.string()), fieldOf('value', shape.element)]);
  return new a.Map_(new a.Field('entries', entry, false));
}

/** @internal */
export function arrowSchemaOf({ fields, rescuedColumn }: Schema): Arrow.Schema {
  const columns = fields.map(({ name, type }) => fieldOf(name, type));
  if (rescuedColumn >= 0) columns[rescuedColumn].metadata.set(RESCUED_KEY, rescueNoteFor(fields));
  return new (arrow().Schema)(columns);
}

function textBuffers(texts: readonly (string | null)[]): object {
  const valueOffsets = new Int32Array(texts.length + 1);
  texts.forEach((text, index) => (valueOffsets[index + 1] = valueOffsets[index] + Buffer.byteLength(text ?? '')));
  return { valueOffsets, data: new TextEncoder().encode(texts.join('')) };
}

function decimalBuffers(units: readonly (bigint | null)[]): object {
  const halves = new BigInt64Array(2 * units.length);
  units.forEach((value, index) => halves.set([value ?? 0n, (value ?? 0n) >> 64n], 2 * index));
  return { data: new Uint32Array(halves.buffer) };
}

/** A column's own buffers, or new ones for `any` and decimals. */
function buffersOf({ shape }: DataType, type: Arrow.DataType, vector: Vector): object {
  const [child] = type.children ?? [];
  switch (shape.kind) {
    case 'string':
    case 'binary': {
      const { offsets, data } = vector as VarBytesVector<unknown>;
      return { valueOffsets: offsets, data };
    }
    case 'any':
      return textBuffers(anyAsJson(vector as AnyVector));
    case 'decimal':
      return shape.precision === undefined
        ? textBuffers(decimalsAsText(vector as DecimalVector))
        : decimalBuffers(decimalsAsUnits(vector as DecimalVector, shape.scale!));
    case 'array': {
      const { offsets, items } = vector as ArrayVector;
      return { valueOffsets: offsets, child: dataOf(shape.element, child.type, items) };
    }
    case 'map': {
      const { offsets, keys, items } = vector as MapVector;
      const [key, value] = child.type.children;
      const children = [dataOf(t.string(), key.type, keys), dataOf(shape.element, value.type, items)];
      const entries = { type: child.type as Arrow.Struct, length: keys.length, nullCount: 0, children };
      return { valueOffsets: offsets, child: arrow().makeData(entries) };
    }
    case 'struct': {
      const { children } = vector as StructVector;
      return { children: shape.fields.map((field, i) => dataOf(field.type, type.children[i].type, children[i])) };
    }
    default:
      return { data: vector.values };
  }
}

function dataOf(own: DataType, type: Arrow.DataType, vector: Vector): Arrow.Data {
  // Under a null struct a required field has gaps too, which Arrow must not count as nulls.
  const validity = own.mayLackValue ? { nullCount: vector.nullCount, nullBitmap: vector.validity } : { nullCount: 0 };
  return arrow().makeData({ type, length: vector.length, ...validity, ...buffersOf(own, type, vector) });
}

export function toArrowBatch(batch: RecordBatch, schema: Arrow.Schema): Arrow.RecordBatch {
  const { RecordBatch: ArrowBatch, Struct } = arrow();
  const data = dataOf(batch.schema, new Struct(schema.fields), batch.storable());
  return new ArrowBatch(schema, data as Arrow.Data<Arrow.Struct>);
}

/** An Arrow record batch on the same buffers, wherever Arrow has the type. A missing value becomes null. */
export function toArrow(batch: RecordBatch): Arrow.RecordBatch {
  const isBatch = rule('a record batch of a frame', (value) => value instanceof RecordBatch);
  checkArgument(batch, isBatch, 'toArrow()');
  return toArrowBatch(batch, arrowSchemaOf(batch.schema));
}

/** Reads a whole frame into an Arrow table. */
export async function toArrowTable(frame: DataFrame): Promise<Arrow.Table> {
  checkFrame(frame, 'toArrowTable()');
  const schema = arrowSchemaOf(frame.schema);
  const batches: Arrow.RecordBatch[] = [];
  for await (const batch of frame) batches.push(toArrowBatch(batch, schema));
  return new (arrow().Table)(schema, batches);
}

import type * as Arrow from 'apache-arrow';
import { arrow } from '../../../arrow/load.js';
import { container, type StoredType } from './column-types.js';

const NAMES: Readonly<Record<string, string>> = {
  Utf8: 'string',
  LargeUtf8: 'string',
  Utf8View: 'string',
  Bool: 'boolean',
  Int8: 'byte',
  Int16: 'short',
  Int32: 'integer',
  Int64: 'long',
  Float32: 'float',
  Float64: 'double',
  'Date32<DAY>': 'day',
  'FixedSizeBinary[12]': 'objectId',
  'FixedSizeBinary[16]': 'uuid',
};

function structOf(fields: readonly Arrow.Field[]): StoredType {
  return { name: 'struct', parts: new Map(fields.map(({ name, type }) => [name, typeOf(type)])) };
}

function typeOf(type: Arrow.DataType): StoredType {
  const { DataType } = arrow();
  if (DataType.isStruct(type)) return structOf(type.children);
  if (DataType.isList(type)) return container('array', typeOf(type.valueType));
  if (DataType.isMap(type)) return container('map', typeOf(type.valueType));
  if (DataType.isDecimal(type)) return { name: `decimal(${type.precision}, ${type.scale})` };
  if (DataType.isTimestamp(type)) return { name: 'timestamp' };
  return { name: NAMES[String(type)] ?? String(type).toLowerCase() };
}

/** `tail` is the end of a file, from its footer on. The library takes it for a file once it starts like one. */
export function typeInFooter(tail: Uint8Array): StoredType {
  const file = Buffer.concat([Buffer.from('ARROW1\0\0'), tail]);
  return structOf(arrow().RecordBatchReader.from(file).open().schema.fields);
}

import { parquetMetadata, parquetSchema, type SchemaElement, type SchemaTree } from 'hyparquet';
import { container, type StoredType } from './column-types.js';

/** By annotation, or else by physical type. */
const NAMES: Readonly<Record<string, string>> = {
  UTF8: 'string',
  INT_8: 'byte',
  INT_16: 'short',
  INT_32: 'integer',
  INT32: 'integer',
  INT_64: 'long',
  INT64: 'long',
  INT96: 'timestamp',
  TIMESTAMP_MILLIS: 'timestamp',
  TIMESTAMP_MICROS: 'timestamp',
  DATE: 'day',
  BYTE_ARRAY: 'binary',
  FIXED_LEN_BYTE_ARRAY: 'binary',
};

function leafName({ type, converted_type: converted, logical_type: logical, precision, scale }: SchemaElement): string {
  if (logical?.type === 'DECIMAL') return `decimal(${logical.precision}, ${logical.scale})`;
  if (converted === 'DECIMAL') return `decimal(${precision}, ${scale ?? 0})`;
  const name = String(converted ?? logical?.type ?? type);
  return NAMES[name] ?? name.toLowerCase();
}

function typeOf({ element, children }: SchemaTree): StoredType {
  if (children.length === 0) return { name: leafName(element) };
  const [repeated] = children;
  const annotation = element.converted_type ?? element.logical_type?.type;
  if (annotation === 'MAP') return container('map', typeOf(repeated.children[1]));
  if (annotation === 'LIST')
    return container('array', typeOf(repeated.children.length === 1 ? repeated.children[0] : repeated));
  return { name: 'struct', parts: new Map(children.map((child) => [child.element.name, typeOf(child)])) };
}

/** `tail` is the end of a file, from its footer on. */
export function typeInFooter(tail: Uint8Array): StoredType {
  return typeOf(parquetSchema(parquetMetadata(new Uint8Array(tail).buffer)));
}

import type { SchemaElement } from 'hyparquet-writer';
import { ByteWriter, serializeTCompactProtocol, ThriftStruct } from './hyparquet.js';
import type { Layout, Leaf } from './layout.js';
import type { Bounds } from './statistics.js';

/** Page headers and the footer. The numbers of fields and of constants are those of parquet.thrift. */

export const MAGIC: Uint8Array = new TextEncoder().encode('PAR1');
export const PLAIN = 0;
export const RLE_DICTIONARY = 8;
const RLE = 3;
const DATA_PAGE = 0;
const DICTIONARY_PAGE = 2;
const SNAPPY = 1;
const THRIFT = { true: 1, false: 2, i8: 3 } as const;
const TYPES = ['BOOLEAN', 'INT32', 'INT64', 'INT96', 'FLOAT', 'DOUBLE', 'BYTE_ARRAY', 'FIXED_LEN_BYTE_ARRAY'];
const REPETITIONS = ['REQUIRED', 'OPTIONAL', 'REPEATED'];
const CONVERTED_TYPES: Record<string, number> = {
  UTF8: 0,
  MAP: 1,
  LIST: 3,
  DECIMAL: 5,
  DATE: 6,
  TIMESTAMP_MILLIS: 9,
  TIMESTAMP_MICROS: 10,
  INT_8: 15,
  INT_16: 16,
};
/** The fields of the logical types that have no parameters. */
const BARE_LOGICAL_TYPES: Record<string, number> = { STRING: 1, MAP: 2, LIST: 3, DATE: 6, NULL: 11, UUID: 14 };
const UNITS = { MILLIS: { field_1: {} }, MICROS: { field_2: {} }, NANOS: { field_3: {} } };

/** One column of one row group. */
export interface Chunk {
  readonly leaf: Leaf;
  /** Its pages and their headers, those of the dictionary first. */
  readonly parts: readonly Uint8Array[];
  readonly size: number;
  readonly uncompressedSize: number;
  readonly dictionarySize: number;
  readonly plainPages: number;
  readonly indexedPages: number;
  readonly entries: number;
  readonly nulls: number;
  readonly bounds: Bounds | undefined;
}

const writer = new ByteWriter();

function thrift(struct: Record<`field_${number}`, unknown>): Uint8Array {
  writer.index = 0;
  serializeTCompactProtocol(writer, struct);
  return writer.getBytes().slice();
}

export function dataPageHeader(
  size: number,
  compressedSize: number,
  entries: number,
  encoding: number,
  crc?: number,
): Uint8Array {
  const page = { field_1: entries, field_2: encoding, field_3: RLE, field_4: RLE };
  return thrift({ field_1: DATA_PAGE, field_2: size, field_3: compressedSize, field_4: crc, field_5: page });
}

export function dictionaryPageHeader(size: number, compressedSize: number, count: number, crc?: number): Uint8Array {
  const page = { field_1: count, field_2: PLAIN };
  return thrift({ field_1: DICTIONARY_PAGE, field_2: size, field_3: compressedSize, field_4: crc, field_7: page });
}

function columnMetadata(chunk: Chunk, offset: number): object {
  const { leaf, bounds, dictionarySize } = chunk;
  const pages = [
    { field_1: DICTIONARY_PAGE, field_2: PLAIN, field_3: dictionarySize > 0 ? 1 : 0 },
    { field_1: DATA_PAGE, field_2: RLE_DICTIONARY, field_3: chunk.indexedPages },
    { field_1: DATA_PAGE, field_2: PLAIN, field_3: chunk.plainPages },
  ];
  return {
    field_1: TYPES.indexOf(leaf.element.type!),
    field_2: dictionarySize > 0 ? [PLAIN, RLE, RLE_DICTIONARY] : [PLAIN, RLE],
    field_3: leaf.path,
    field_4: SNAPPY,
    field_5: BigInt(chunk.entries),
    field_6: BigInt(chunk.uncompressedSize),
    field_7: BigInt(chunk.size),
    field_9: BigInt(offset + dictionarySize),
    field_11: dictionarySize > 0 ? BigInt(offset) : undefined,
    field_12: {
      field_3: BigInt(chunk.nulls),
      field_5: bounds?.max,
      field_6: bounds?.min,
      field_7: bounds?.isMaxExact,
      field_8: bounds?.isMinExact,
    },
    field_13: pages.filter(({ field_3: count }) => count > 0),
  };
}

/** A row group's part of the footer. As bytes it takes a tenth of the memory that objects would. */
export function rowGroupMetadata(chunks: readonly Chunk[], rows: number, start: number): Uint8Array {
  let offset = start;
  const columns = chunks.map((chunk) => {
    const column = { field_2: BigInt(offset), field_3: columnMetadata(chunk, offset) };
    offset += chunk.size;
    return column;
  });
  return thrift({
    field_1: columns,
    field_2: BigInt(chunks.reduce((sum, chunk) => sum + chunk.uncompressedSize, 0)),
    field_3: BigInt(rows),
    field_5: BigInt(start),
    field_6: BigInt(offset - start),
  });
}

function logicalTypeOf({ logical_type: logical }: SchemaElement): object | undefined {
  if (!logical) return undefined;
  if (logical.type === 'DECIMAL') return { field_5: { field_1: logical.scale, field_2: logical.precision } };
  if (logical.type === 'TIMESTAMP')
    return { field_8: { field_1: logical.isAdjustedToUTC, field_2: UNITS[logical.unit] } };
  if (logical.type !== 'INTEGER') return { [`field_${BARE_LOGICAL_TYPES[logical.type]}`]: {} };
  // The library writes a number as an i32, where readers demand an i8 for the width.
  const { bitWidth, isSigned } = logical;
  return {
    field_10: new ThriftStruct([
      [1, THRIFT.i8, bitWidth],
      [2, isSigned ? THRIFT.true : THRIFT.false, isSigned],
    ]),
  };
}

/** All that follows the last row group. */
export function footer({ elements, leaves }: Layout, rows: number, rowGroups: readonly Uint8Array[]): Uint8Array[] {
  const schema = elements.map((element) => ({
    field_1: element.type && TYPES.indexOf(element.type),
    field_2: element.type_length,
    field_3: element.repetition_type && REPETITIONS.indexOf(element.repetition_type),
    field_4: element.name,
    field_5: element.num_children,
    field_6: element.converted_type && CONVERTED_TYPES[element.converted_type],
    field_7: element.scale,
    field_8: element.precision,
    field_10: logicalTypeOf(element),
  }));
  // An empty struct is one byte, and one more ends the whole. Without them, the row groups can follow as they are.
  const head = thrift({ field_1: 2, field_2: schema, field_3: BigInt(rows), field_4: rowGroups.map(() => ({})) });
  // Fields 6 and 7, the writer and the columns' orders. Thrift numbers a field by its distance from the one before.
  const tail = thrift({ field_2: 'tidemark', field_3: leaves.map(() => ({ field_1: {} })) });
  const parts = [head.subarray(0, -rowGroups.length - 1), ...rowGroups, tail];
  const length = Buffer.alloc(4);
  length.writeUInt32LE(parts.reduce((sum, part) => sum + part.length, 0));
  return [...parts, length, MAGIC];
}

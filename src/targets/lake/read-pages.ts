import * as zlib from 'node:zlib';
import { decompress as decompressZstd } from 'fzstd';
import type { ColumnMetaData, CompressionCodec, Compressors, PageHeader, SchemaElement } from 'hyparquet';
import { parquetHeader } from 'hyparquet/src/column.js';
import { decompressPage } from 'hyparquet/src/datapage.js';
import { deltaBinaryUnpack, deltaByteArray, deltaLengthByteArray } from 'hyparquet/src/delta.js';
import { readRleBitPackedHybrid } from 'hyparquet/src/encoding.js';
import { snappyUncompressor } from 'hysnappy';
import { bitsFor } from '../files/formats/parquet/runs.js';

/** Parquet's pages, taken apart without making an object of each value. */

export interface Levels {
  readonly maxDefinition: number;
  readonly maxRepetition: number;
}

/** Values as PLAIN has them, but for a boolean, which takes a byte. */
export interface Values {
  readonly bytes: Uint8Array;
  readonly count: number;
  /** Where their width varies: value i lies from `starts[i]` to four bytes before `starts[i + 1]`. */
  readonly starts?: Int32Array;
}

export interface Page {
  readonly entries: number;
  /** Each is undefined if its greatest level is zero. */
  readonly repetitions: Uint16Array | undefined;
  readonly definitions: Uint16Array | undefined;
  readonly values: Values;
  /** Set if `values` is the dictionary. */
  readonly indices: Int32Array | undefined;
}

interface Reader {
  readonly view: DataView;
  offset: number;
}

const WIDTHS: Record<string, number> = {
  BOOLEAN: 1,
  INT32: 4,
  FLOAT: 4,
  INT64: 8,
  DOUBLE: 8,
  INT96: 12,
  BYTE_ARRAY: 0,
};

export const widthOf = ({ type, type_length }: SchemaElement): number => WIDTHS[type!] ?? type_length!;
export const viewOf = ({ buffer, byteOffset, length }: Uint8Array): DataView =>
  new DataView(buffer, byteOffset, length);

function makeCodecs(): Compressors {
  const codecs: Compressors = {
    GZIP: (input) => zlib.gunzipSync(input),
    BROTLI: (input) => zlib.brotliDecompressSync(input),
    // delta-rs compacts into this, and zlib has it only from Node 22.15.
    ZSTD: (input) => decompressZstd(input),
  };
  try {
    codecs.SNAPPY = snappyUncompressor();
  } catch {
    // Without WebAssembly, hyparquet's own takes over.
  }
  return codecs;
}

export const CODECS: Compressors = makeCodecs();

export function canDecompress(codec: CompressionCodec): boolean {
  return codec === 'UNCOMPRESSED' || codec === 'SNAPPY' || codec in CODECS;
}

/** The data pages of one column in one row group. Throws a plain error where the bytes make no sense. */
export function* pagesOf(
  chunk: Uint8Array,
  { codec }: ColumnMetaData,
  element: SchemaElement,
  levels: Levels,
): Generator<Page, void> {
  const reader = { view: viewOf(chunk), offset: 0 };
  const inflate = (bytes: Uint8Array, size: number): Uint8Array =>
    size === 0 ? new Uint8Array() : decompressPage(bytes, size, codec, CODECS);
  let dictionary: Values | undefined;
  while (reader.offset < chunk.length) {
    const header: PageHeader = parquetHeader(reader);
    const { compressed_page_size: stored, uncompressed_page_size: size, crc } = header;
    const body = chunk.subarray(reader.offset, (reader.offset += stored));
    if (body.length !== stored) throw new Error('a page is cut short');
    if (crc !== undefined && (zlib.crc32(body) | 0) !== crc) throw new Error('a page fails its checksum');
    if (header.dictionary_page_header) {
      dictionary = plainValues(inflate(body, size), element, header.dictionary_page_header.num_values);
      continue;
    }
    const second = header.data_page_header_v2;
    const { num_values: entries, encoding } = second ?? header.data_page_header!;
    const bytes = second ? body : inflate(body, size);
    const page = { view: viewOf(bytes), offset: 0 };
    const repetitions = readLevels(page, levels.maxRepetition, entries, second?.repetition_levels_byte_length);
    const definitions = readLevels(page, levels.maxDefinition, entries, second?.definition_levels_byte_length);
    let rest = bytes.subarray(page.offset);
    if (second && second.is_compressed !== false) rest = inflate(rest, size - page.offset);
    const count = definitions ? countOf(definitions, levels.maxDefinition) : entries;
    const indices = encoding.endsWith('_DICTIONARY') && count > 0 ? readIndices(rest, count, dictionary!) : undefined;
    const values = indices ? dictionary! : readValues(rest, count === 0 ? 'PLAIN' : encoding, element, count);
    yield { entries, repetitions, definitions, values, indices };
  }
}

function countOf(levels: Uint16Array, level: number): number {
  let count = 0;
  for (let i = 0; i < levels.length; i++) if (levels[i] === level) count++;
  return count;
}

function readLevels(reader: Reader, max: number, count: number, length: number | undefined): Uint16Array | undefined {
  if (max === 0) return void (reader.offset += length ?? 0);
  const levels = new Uint16Array(count);
  readRleBitPackedHybrid(reader, bitsFor(max), levels as never, length);
  return levels;
}

function readIndices(bytes: Uint8Array, count: number, dictionary: Values): Int32Array {
  const indices = new Int32Array(count);
  if (bytes[0] > 0) readRleBitPackedHybrid({ view: viewOf(bytes), offset: 1 }, bytes[0], indices, bytes.length - 1);
  for (let i = 0; i < count; i++)
    if (indices[i] >>> 0 >= dictionary.count) throw new Error('an index exceeds its dictionary');
  return indices;
}

function plainValues(bytes: Uint8Array, element: SchemaElement, count: number): Values {
  if (element.type === 'BOOLEAN' && count <= 8 * bytes.length)
    return { count, bytes: new Uint8Array(count).map((_, i) => (bytes[i >> 3] >> (i & 7)) & 1) };
  let end = widthOf(element) * count;
  const starts = element.type === 'BYTE_ARRAY' ? new Int32Array(count + 1) : undefined;
  if (starts) {
    const view = viewOf(bytes);
    for (let i = 0; i < count; i++) {
      starts[i] = end + 4;
      end += 4 + view.getUint32(end, true);
    }
    starts[count] = end + 4;
  }
  if (end > bytes.length) throw new Error('a page lacks values');
  return { bytes, count, starts };
}

function readValues(bytes: Uint8Array, encoding: string, element: SchemaElement, count: number): Values {
  const reader = { view: viewOf(bytes), offset: 0 };
  const width = widthOf(element);
  switch (encoding) {
    case 'PLAIN':
      return plainValues(bytes, element, count);
    case 'RLE': {
      const flags = new Uint8Array(count);
      readRleBitPackedHybrid(reader, 1, flags);
      return { bytes: flags, count };
    }
    case 'BYTE_STREAM_SPLIT':
      return {
        count,
        bytes: new Uint8Array(count * width).map((_, at) => bytes[(at % width) * count + Math.floor(at / width)]),
      };
    case 'DELTA_BINARY_PACKED': {
      const numbers = width === 4 ? new Int32Array(count) : new BigInt64Array(count);
      deltaBinaryUnpack(reader, count, numbers);
      return { bytes: new Uint8Array(numbers.buffer), count };
    }
    case 'DELTA_BYTE_ARRAY':
    case 'DELTA_LENGTH_BYTE_ARRAY': {
      const values = new Array<Uint8Array>(count);
      (encoding === 'DELTA_BYTE_ARRAY' ? deltaByteArray : deltaLengthByteArray)(reader, count, values);
      const parts = width
        ? values
        : values.flatMap((value) => [new Uint8Array(Int32Array.of(value.length).buffer), value]);
      return plainValues(Buffer.concat(parts), element, count);
    }
    default:
      throw new Error(`a page has the encoding ${encoding}`);
  }
}

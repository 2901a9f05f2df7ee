import type { ColumnMetaData, FileMetaData, RowGroup } from 'hyparquet';
import { parquetMetadata, parquetSchema } from 'hyparquet/src/metadata.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { Mismatch } from '../../bson/mismatch.js';
import { makeBuilder } from '../../codec/make-builder.js';
import { StructVector } from '../../codec/types/struct.js';
import type { Vector } from '../../codec/vector.js';
import type { Field } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import { ConfigError, TidemarkError } from '../../support/errors.js';
import { MIB } from '../../support/limits.js';
import { plural, printable, quote } from '../../support/text.js';
import type { Storage } from '../files/storage/storage.js';
import { damaged } from './damage.js';
import type { FileAddress } from './data-file.js';
import { ColumnCursor } from './read-column.js';
import { fileFieldOf, TOP, type FileField, type FileLeaf } from './read-nested.js';
import { canDecompress, pagesOf, viewOf, widthOf } from './read-pages.js';
import { batchOf, Converter } from './stored-rows.js';
import { nullsOf } from './stored-values.js';

/** The end of a file that is read first. It mostly holds the footer, and all of a small file. */
const TAIL_BYTES = MIB / 4;
/** Columns that lie closer than this are read in one request. */
const GAP_BYTES = MIB / 4;
const BATCH_ROWS = 8192;
const BATCH_BYTES = 4 * MIB;
/** The most rows that are taken before a batch's size is checked. A dictionary hides how large they are. */
const STEP_ROWS = 128;

export interface ReadOptions {
  /** The table's stored schema, or some of its columns. The file may be from before some were added or widened. */
  readonly schema: Schema;
  /** Whether the row at a position is wanted. Without it, all are. */
  readonly keep?: (position: number) => boolean;
}

export interface FileRows {
  readonly batch: RecordBatch;
  /** Where each row lies in the file, counted from zero. */
  readonly positions: Uint32Array;
}

/** Reads any engine's data file as stored batches. It holds the wanted columns of one row group, compressed. */
export async function* readDataFile(
  storage: Storage,
  file: FileAddress,
  options: ReadOptions,
): AsyncGenerator<FileRows, void> {
  const { schema, keep } = options;
  const source = new ParquetFile(storage, file);
  try {
    const metadata = await source.metadata();
    const { fields, assemble } = planRead(metadata, schema, file, storage.locationOf(file.path));
    const leaves = fields.flatMap((field) => field.leaves);
    let start = 0;
    for (const group of metadata.row_groups) {
      const end = start + Number(group.num_rows);
      const wanted = keep ? positionsOf(start, end, keep) : new Uint32Array(end - start).map((_, row) => start + row);
      if (wanted.length > 0) {
        const cursors = await source.cursors(group, leaves);
        const step = Math.min(STEP_ROWS, Math.ceil((BATCH_BYTES * (end - start)) / Number(group.total_byte_size)));
        for (const positions of takeRows([...cursors.values()], wanted, start, step)) {
          const columns = fields.map((field) => field.assemble((leaf) => cursors.get(leaf)!.rows));
          yield { batch: assemble(columns, positions.length), positions };
        }
      }
      start = end;
    }
  } catch (error) {
    throw source.explain(error);
  }
}

/** With those that a deletion vector marks. */
export async function countRows(storage: Storage, file: FileAddress): Promise<number> {
  const source = new ParquetFile(storage, file);
  try {
    return Number((await source.metadata()).num_rows);
  } catch (error) {
    throw source.explain(error);
  }
}

function positionsOf(start: number, end: number, keep: (position: number) => boolean): Uint32Array {
  const positions = new Uint32Array(end - start);
  let count = 0;
  for (let position = start; position < end; position++) if (keep(position)) positions[count++] = position;
  return positions.subarray(0, count);
}

/** Fills the cursors with a batch at a time, and gives its positions. `next` is that of the cursors' first row. */
function* takeRows(
  cursors: readonly ColumnCursor[],
  wanted: Uint32Array,
  next: number,
  step: number,
): Generator<Uint32Array> {
  for (let first = 0, taken = 0; first < wanted.length; first = taken) {
    for (const { rows } of cursors) rows.clear();
    for (let bytes = 0; taken < wanted.length && taken - first < BATCH_ROWS && bytes < BATCH_BYTES;) {
      const from = wanted[taken];
      let run = 1;
      while (run < step && taken + run < wanted.length && wanted[taken + run] === from + run) run++;
      bytes = 0;
      for (const cursor of cursors) {
        if (from > next) cursor.advance(from - next, false);
        cursor.advance(run, true);
        bytes += cursor.rows.data.length + cursor.rows.entries;
      }
      taken += run;
      next = from + run;
    }
    yield wanted.slice(first, taken);
  }
}

/** The file's fields that the schema needs, and how their columns become a batch. */
function planRead(
  metadata: FileMetaData,
  schema: Schema,
  { partitionValues }: FileAddress,
  location: string,
): { fields: FileField[]; assemble: (columns: Vector[], length: number) => RecordBatch } {
  const isPartition = (name: string): boolean => Object.hasOwn(partitionValues, name);
  const wanted = new Set(schema.fields.map(({ name }) => name).filter((name) => !isPartition(name)));
  const nodes = parquetSchema(metadata).children.filter(({ element }) => wanted.has(element.name));
  const names = nodes.map(({ element }) => element.name);
  const fields = nodes.map((node) => fileFieldOf(node, TOP));
  const own = fields.map(({ type }, index) => ({ name: names[index], type }));
  const converter = new Converter(location, ({ name }) => name);
  const assemble = (columns: Vector[], length: number): RecordBatch => {
    const rows = new StructVector({ length, gaps: undefined }, names, columns);
    const columnOf = (column: Field): Vector =>
      isPartition(column.name)
        ? repeated(column, partitionValues[column.name], length)
        : converter.column(rows, own, column, undefined);
    return batchOf(schema, length, schema.fields.map(columnOf));
  };
  return { fields, assemble };
}

/** A partition's value in every row. */
function repeated({ name, type }: Field, text: string | null | undefined, length: number): Vector {
  if (!text) return nullsOf(type, length);
  const builder = makeBuilder(type.coerce());
  builder.reserve(1);
  try {
    builder.accept(type.shape.kind === 'boolean' ? text === 'true' : text, 0);
  } catch (cause) {
    throw cause instanceof Mismatch ? new Error(`its partition value for ${quote(name)} is no ${type}`) : cause;
  }
  const value = builder.finish(1).get(0);
  builder.reserve(length);
  for (let row = 0; row < length; row++) builder.accept(value, row);
  return builder.finish(length);
}

interface Extent {
  readonly leaf: FileLeaf;
  readonly column: ColumnMetaData;
  readonly start: number;
  readonly end: number;
}

/** The bytes of one file. */
class ParquetFile {
  private tail: Uint8Array = new Uint8Array();

  constructor(
    private readonly storage: Storage,
    private readonly file: FileAddress,
  ) {}

  /** The storage's errors are ours by now, so any other comes from the file's contents. */
  explain(error: unknown): unknown {
    if (error instanceof TidemarkError || !(error instanceof Error)) return error;
    return damaged(this.storage, this.file.path, `cannot be read as Parquet (${error.message})`, error);
  }

  async metadata(): Promise<FileMetaData> {
    const { size } = this.file;
    this.tail = await this.read(Math.max(0, size - TAIL_BYTES), size);
    const length = viewOf(this.tail).getUint32(this.tail.length - 8, true) + 8;
    const footer = length > size ? this.tail : await this.read(size - length, size);
    return parquetMetadata(new Uint8Array(footer).buffer, { geoparquet: false });
  }

  async cursors(group: RowGroup, leaves: readonly FileLeaf[]): Promise<Map<FileLeaf, ColumnCursor>> {
    const columns = new Map(group.columns.map(({ meta_data: column }) => [column!.path_in_schema.join('\0'), column!]));
    const extents = leaves.map((leaf) => this.extentOf(leaf, columns.get(leaf.path.join('\0'))!));
    extents.sort((one, other) => one.start - other.start);
    const cursors = new Map<FileLeaf, ColumnCursor>();
    for (let first = 0, last = 0; first < extents.length; first = ++last) {
      while (last + 1 < extents.length && extents[last + 1].start - extents[last].end < GAP_BYTES) last++;
      const from = extents[first].start;
      const bytes = await this.read(from, extents[last].end);
      for (const { leaf, column, start, end } of extents.slice(first, last + 1)) {
        const pages = pagesOf(bytes.subarray(start - from, end - from), column, leaf.element, leaf);
        cursors.set(leaf, new ColumnCursor(pages, leaf, widthOf(leaf.element)));
      }
    }
    return cursors;
  }

  private extentOf(leaf: FileLeaf, column: ColumnMetaData): Extent {
    const { codec } = column;
    if (!canDecompress(codec)) {
      const file = this.storage.locationOf(this.file.path);
      const remedy = 'Have the engine that wrote it write it again with Snappy.';
      throw new ConfigError(`${printable(file)} is compressed with ${codec}, which cannot be read here. ${remedy}`, {
        reason: 'unsupportedCompression',
        facts: { file, codec },
      });
    }
    const start = Number(column.dictionary_page_offset || column.data_page_offset);
    return { leaf, column, start, end: start + Number(column.total_compressed_size) };
  }

  private async read(start: number, end: number): Promise<Uint8Array> {
    const { storage, file, tail } = this;
    const tailStart = file.size - tail.length;
    if (start < 0 || end > file.size) throw new Error('a column lies outside the file');
    if (start >= tailStart) return tail.subarray(start - tailStart, end - tailStart);
    const bytes = await storage.read(file.path, { from: start, length: end - start }).catch(storage.fail);
    if (!bytes) throw damaged(storage, file.path, 'is missing');
    if (bytes.length < end - start) throw damaged(storage, file.path, `has less than its ${plural(file.size, 'byte')}`);
    return bytes;
  }
}

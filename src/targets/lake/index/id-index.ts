import { hash } from 'node:crypto';
import type { RecordBatch } from '../../../batch/record-batch.js';
import { printDDL } from '../../../schema/print.js';
import type { Schema } from '../../../schema/schema.js';
import { Semaphore } from '../../../support/semaphore.js';
import { sideBySide } from '../../../support/side-by-side.js';
import { INDEX_FOLDER, type Storage } from '../../files/storage/storage.js';
import type { ColumnStatistics, DataFile, FileAddress } from '../data-file.js';
import { isBelow } from '../data-statistics.js';
import type { FileObserver } from '../data-writer.js';
import { RowSet } from '../row-set.js';
import { onlyColumns } from '../stored-schema.js';
import { concatenated, digestIds, numberedAndSorted } from './digests.js';
import { wordsOf } from './layout.js';
import { hasRepeats, reportRepeats } from './repeats.js';
import { DamagedSidecar, Sidecar, type Slice } from './sidecar.js';

/** Raise it when the layout or the digest changes. Sidecars of another version are rebuilt. */
const VERSION = 1;
/** A write's ids are looked up in slices of about so many, which bounds the memory. */
const ROWS_PER_SLICE = 2 ** 19;
const FILES_AT_ONCE = 4;

/** By the paths of their files. A file without any is left out. */
export type RowsByFile = Map<string, RowSet>;

export interface NewIds {
  /** The files of one write, in its order. */
  readonly added: readonly FileAddress[];
  /** Ids whose rows go from the earlier files alone. */
  readonly deletes?: RecordBatch | undefined;
}

/** The name of a data file's sidecar. It tells nothing of the file's partition. */
export function sidecarOf(path: string): string {
  return `${INDEX_FOLDER}${hash('sha256', path).slice(0, 32)}.ids`;
}

function stampOf(schema: Schema, { path, size }: FileAddress): Uint32Array {
  const text = JSON.stringify([VERSION, path, size, printDDL(onlyColumns(schema, ['_id']).fields)]);
  return wordsOf(new Uint8Array(hash('sha256', text, 'buffer').subarray(0, 8)));
}

function addRow(rows: RowsByFile, { path }: FileAddress, row: number): void {
  if (!rows.get(path)?.add(row)) rows.set(path, new RowSet([row]));
}

type IdBounds = ColumnStatistics['bounds'];

function idBoundsOf({ columns }: DataFile): IdBounds {
  const ids = columns.find(({ path }) => path.length === 1 && path[0] === '_id');
  return ids?.nulls === 0 ? ids.bounds : undefined;
}

function mayOverlap(one: IdBounds, other: IdBounds): boolean {
  return !one || !other || !(isBelow(one.max, other.min) || isBelow(other.max, one.min));
}

interface Opened {
  readonly stamp: string;
  readonly sidecar: Sidecar;
  /** Known only for a file that this process has written, since the log's statistics may be another engine's. */
  readonly bounds: IdBounds;
}

/** Gathers what the sidecar of one file holds. */
class FileIds {
  private readonly digests: Uint32Array[] = [];
  private readonly arrivals: Uint32Array[] = [];

  add(batch: RecordBatch, arrivals: Float64Array | number): void {
    const own = new Uint32Array(batch.numRows);
    if (typeof arrivals !== 'number') own.set(arrivals);
    else for (let row = 0; row < own.length; row++) own[row] = arrivals + row;
    this.arrivals.push(own);
    this.digests.push(digestIds(batch));
  }

  take(): Slice {
    const entries = numberedAndSorted(concatenated(this.digests.splice(0)));
    return { entries, arrivals: concatenated(this.arrivals.splice(0)) };
  }
}

/**
 * Finds the file and the row of an id. Each data file has a sidecar with digests of its ids, which is as immutable as the
 * file, so the index needs no commit. One that is missing or damaged is rebuilt. Schemas and batches are in stored form.
 * The index does not know which rows are dead, and gives those too.
 */
export class IdIndex {
  private readonly opened = new Map<string, Opened>();
  /** The last file that was written, if no id comes twice in it. Most first copies need no more than that. */
  private distinctFile: string | undefined;
  /** A rebuild holds all digests of its file. */
  private readonly rebuilding = new Semaphore(1, 0);

  /** One that `isReadOnly` keeps no sidecar that it has rebuilt. */
  constructor(
    private readonly storage: Storage,
    private readonly isReadOnly: boolean = false,
  ) {}

  /** For the writer of data files. Undefined for rows without `_id`. */
  observer(schema: Schema): (() => FileObserver) | undefined {
    if (!schema.fields.some(({ name }) => name === '_id')) return undefined;
    return () => {
      const ids = new FileIds();
      return {
        add: (batch, arrivals) => ids.add(batch, arrivals),
        finish: async (file) => void (await this.store(schema, file, ids, idBoundsOf(file))),
      };
    };
  }

  /** The rows of `files` that have one of these ids. */
  async find(schema: Schema, ids: readonly RecordBatch[], files: readonly FileAddress[]): Promise<RowsByFile> {
    const rows: RowsByFile = new Map();
    await this.lookUp(schema, numberedAndSorted(concatenated(ids.map(digestIds))), files, rows);
    return rows;
  }

  /**
   * The rows that a write makes obsolete: those of `files` that have one of its ids, and those of its own whose id comes
   * again later. `repeats` counts the latter.
   */
  async superseded(
    schema: Schema,
    { added, deletes }: NewIds,
    files: readonly FileAddress[],
  ): Promise<{ rows: RowsByFile; repeats: number }> {
    const rows: RowsByFile = new Map();
    let repeats = 0;
    if (!deletes) files = this.overlapping(schema, added, files);
    if (files.length === 0 && added.length === 1 && added[0].path === this.distinctFile) return { rows, repeats };
    let total = 0;
    await this.withEach(schema, added, async (sidecar) => void (total += sidecar.rows));
    const width = 2 ** 32 / 2 ** Math.ceil(Math.log2(Math.max(1, total / ROWS_PER_SLICE)));
    for (let low = 0; low < 2 ** 32; low += width) {
      const slices: Slice[] = [];
      await this.withEach(schema, added, async (sidecar, i) => {
        slices[i] = await sidecar.slice(low, low + width - 1);
      });
      const pieces = slices.map(({ entries }) => entries);
      // The deletes are few, and go with the first slice since a lookup costs little more for them.
      if (deletes && low === 0) pieces.push(digestIds(deletes));
      const wanted = numberedAndSorted(concatenated(pieces));
      reportRepeats(wanted, slices, (slice, row) => {
        addRow(rows, added[slice], row);
        repeats++;
      });
      await this.lookUp(schema, wanted, files, rows);
    }
    return { rows, repeats };
  }

  /** Frees the memory that is kept for all other files. */
  retain(files: Iterable<Pick<FileAddress, 'path'>>): void {
    const live = new Set(Array.from(files, ({ path }) => path));
    for (const path of this.opened.keys()) if (!live.has(path)) this.forget(path);
  }

  /** Ids often ascend. Without this, each window of a first copy would read the sidecars of all earlier ones. */
  private overlapping(schema: Schema, added: readonly FileAddress[], files: readonly FileAddress[]): FileAddress[] {
    const boundsOf = (file: FileAddress): IdBounds => this.known(file, stampOf(schema, file))?.bounds;
    const own = added.map(boundsOf);
    return files.filter((file) => {
      const bounds = boundsOf(file);
      return own.some((each) => mayOverlap(each, bounds));
    });
  }

  private known({ path }: FileAddress, stamp: Uint32Array): Opened | undefined {
    const known = this.opened.get(path);
    return known?.stamp === stamp.join() ? known : undefined;
  }

  private async lookUp(
    schema: Schema,
    wanted: Uint32Array,
    files: readonly FileAddress[],
    rows: RowsByFile,
  ): Promise<void> {
    if (wanted.length === 0) return;
    await this.withEach(schema, files, (sidecar, i) => sidecar.find(wanted, (row) => addRow(rows, files[i], row)));
  }

  /** `work` is repeated for a sidecar that has to be rebuilt. */
  private withEach(
    schema: Schema,
    files: readonly FileAddress[],
    work: (sidecar: Sidecar, place: number) => Promise<void>,
  ): Promise<void> {
    return sideBySide([...files.entries()], FILES_AT_ONCE, async ([place, file]) => {
      try {
        await work(await this.open(schema, file), place);
      } catch (error) {
        if (!(error instanceof DamagedSidecar)) throw error;
        const rebuilt = await this.rebuilding.run(false, () => this.rebuild(schema, file));
        await work(rebuilt, place).catch(this.storage.fail);
        if (this.isReadOnly) rebuilt.release();
      }
    });
  }

  private async open(schema: Schema, file: FileAddress): Promise<Sidecar> {
    const stamp = stampOf(schema, file);
    const known = this.known(file, stamp);
    if (known) return known.sidecar;
    return this.keep(file, stamp, await Sidecar.open(this.storage, sidecarOf(file.path), stamp));
  }

  private async rebuild(schema: Schema, file: FileAddress): Promise<Sidecar> {
    const { readDataFile } = await import('../read-file.js');
    const ids = new FileIds();
    const batches = readDataFile(this.storage, file, { schema: onlyColumns(schema, ['_id']) });
    // The arrivals are lost, so the order of the files decides between repeats.
    for await (const { batch } of batches) ids.add(batch, new Float64Array(batch.numRows));
    if (!this.isReadOnly) return this.store(schema, file, ids);
    return Sidecar.inMemory(sidecarOf(file.path), stampOf(schema, file), ids.take());
  }

  private async store(schema: Schema, file: FileAddress, ids: FileIds, bounds?: IdBounds): Promise<Sidecar> {
    const stamp = stampOf(schema, file);
    const rows = ids.take();
    if (!hasRepeats(rows.entries)) this.distinctFile = file.path;
    return this.keep(file, stamp, await Sidecar.write(this.storage, sidecarOf(file.path), stamp, rows), bounds);
  }

  private keep({ path }: FileAddress, stamp: Uint32Array, sidecar: Sidecar, bounds?: IdBounds): Sidecar {
    this.forget(path);
    this.opened.set(path, { stamp: stamp.join(), sidecar, bounds });
    return sidecar;
  }

  private forget(path: string): void {
    this.opened.get(path)?.sidecar.release();
    this.opened.delete(path);
  }
}

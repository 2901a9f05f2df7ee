import type { RecordBatch } from '../../batch/record-batch.js';
import { DoubleVector } from '../../codec/types/double.js';
import { Schema } from '../../schema/schema.js';
import { t } from '../../schema/t.js';
import { MIB } from '../../support/limits.js';
import type { Log } from '../../support/logger.js';
import { newRunId } from '../../support/run-id.js';
import { FileSet } from '../files/file-set.js';
import type { EncoderHints, FileEncoder } from '../files/formats/encoder.js';
import { valuesOfFolder } from '../files/hive.js';
import { Partitioner } from '../files/partitions.js';
import type { Storage } from '../files/storage/storage.js';
import type { DataFile } from './data-file.js';
import { FileStatistics } from './data-statistics.js';
import { batchOf } from './stored-rows.js';
import type { StoredSchema } from './stored-schema.js';

const FILE_BYTES = 128 * MIB;

/** Is told what one file holds. A partitioned write has several files open at once. */
export interface FileObserver {
  /**
   * The file's next rows, without the partition columns. `arrivals` says how many rows the writer had been given before
   * each. A number says it for the first row, which the others follow.
   */
  add(batch: RecordBatch, arrivals: Float64Array | number): void;
  /** The file is whole. */
  finish?(file: DataFile): Promise<void> | void;
}

export interface DataFileOptions extends EncoderHints {
  readonly log: Log;
  /** What the files' base names start with. No other writer may have it. */
  readonly stem?: string;
  /** A file is closed after the batch with which it reaches either. */
  readonly fileBytes?: number;
  readonly fileRows?: number;
  readonly observe?: (path: string) => FileObserver | undefined;
}

/** Writes stored batches as a table's Parquet files. No reader sees them until a commit names them. */
export class DataFileWriter {
  private readonly files: FileSet;
  private readonly partitioner: Partitioner | undefined;
  /** The files' columns. */
  private readonly schema: Schema;
  /** The table's columns and, last, each row's arrival, which goes with it through the sorting into partitions. */
  private readonly numbered: Schema | undefined;
  private readonly finishers = new Map<string, (size: number) => Promise<void>>();
  private readonly finished: DataFile[] = [];
  private arrived = 0;

  constructor(
    storage: Storage,
    { schema, partitionColumns }: StoredSchema,
    private readonly options: DataFileOptions,
  ) {
    const { log, stem = `part-${newRunId()}-0`, fileBytes = FILE_BYTES, fileRows } = options;
    this.schema = schema;
    if (partitionColumns.length > 0) {
      const levels = partitionColumns.map((name) => ({ name, field: name }));
      // No column's name has a space.
      this.numbered = new Schema([...schema.fields, { name: ' arrival', type: t.double() }]);
      this.partitioner = new Partitioner(levels, this.numbered, storage.location, log, 'table');
      this.schema = new Schema(this.partitioner.schema.fields.slice(0, -1));
    }
    this.files = new FileSet(storage, {
      stem,
      ending: '.parquet',
      fileBytes,
      fileRows,
      newEncoder: (path) => this.encoderFor(path),
      onWritten: (path, size) => this.finishers.get(path)!(size),
    });
  }

  /** Of all files that were begun. */
  get names(): readonly string[] {
    return this.files.names;
  }

  /** Gives the new files. No rows make none. */
  async write(batches: AsyncIterable<RecordBatch>): Promise<DataFile[]> {
    if (this.partitioner) await this.files.writePartitioned(this.withArrivals(batches), this.partitioner);
    else await this.files.write(batches);
    return this.finished.splice(0);
  }

  /** Removes all of its files, and never throws. */
  rollBack(): Promise<void> {
    return this.files.rollBack(this.options.log);
  }

  private async *withArrivals(batches: AsyncIterable<RecordBatch>): AsyncGenerator<RecordBatch> {
    for await (const { numRows: length, vector } of batches) {
      const arrivals = new Float64Array(length).map(() => this.arrived++);
      const column = new DoubleVector({ length, gaps: undefined }, arrivals);
      yield batchOf(this.numbered!, length, [...vector.children, column]);
    }
  }

  private async encoderFor(path: string): Promise<FileEncoder> {
    const { ParquetEncoder } = await import('../files/formats/parquet.js');
    const statistics = new FileStatistics();
    const encoder = new ParquetEncoder(this.schema, 'table', this.options, (chunks) => statistics.add(chunks));
    const observer = this.options.observe?.(path);
    let rows = 0;
    this.finishers.set(path, async (size) => {
      this.finishers.delete(path);
      const file = { path, size, rows, partitionValues: valuesOfFolder(path), columns: statistics.columns };
      this.finished.push(file);
      await observer?.finish?.(file);
    });
    return {
      get bufferedBytes() {
        return encoder.bufferedBytes;
      },
      encode: (batch) => {
        const { numRows, vector } = batch;
        let arrivals: Float64Array | number = this.arrived;
        if (this.partitioner) {
          arrivals = vector.children.at(-1)!.values as Float64Array;
          batch = batchOf(this.schema, numRows, vector.children.slice(0, -1));
        } else this.arrived += numRows;
        rows += numRows;
        observer?.add(batch, arrivals);
        return encoder.encode(batch);
      },
      finish: () => encoder.finish(),
    };
  }
}

import type { RecordBatch } from '../../../batch/record-batch.js';
import { decodeRows, encodeRows } from '../../../batch/reshape.js';
import type { RawDocuments } from '../../../bson/documents.js';
import { documentsWithIds, type IdKey } from '../../../bson/ids.js';
import type { Schema } from '../../../schema/schema.js';
import { untilAborted } from '../../../support/abort.js';
import { interleave } from '../../../support/interleave.js';
import { Log } from '../../../support/logger.js';
import type { ComparisonTerms } from '../../comparison.js';
import type { Batches } from '../../destination.js';
import { IdIndex, type RowsByFile } from '../../lake/index/id-index.js';
import { readDataFile } from '../../lake/read-file.js';
import { batchOf } from '../../lake/stored-rows.js';
import { onlyColumns } from '../../lake/stored-schema.js';
import { DELETED_AT } from '../../options.js';
import { storedRows } from '../ids.js';
import type { Snapshot } from '../log/snapshot.js';
import { readVector } from '../log/vectors.js';
import { addressOf, type DeltaTable } from '../table.js';
import { columnsFor } from '../write.js';
import { SourceIds } from './source-ids.js';

/** The writer has given the warnings about these columns. */
export const SILENT: Log = new Log(() => {});

/** Stored rows of the source or of the table. Equal rows have equal bytes. */
export interface SideBatch extends RawDocuments {
  readonly isStored: boolean;
}

export interface HeldRows extends SideBatch {
  readonly path: string;
  /** Of each row in that file. */
  readonly positions: readonly number[];
}

/** Reads a frame and one version of a table in the same form. */
export class Sides {
  readonly name: string;
  /** The table's columns, as they would be after a write of the frame. */
  readonly schema: Schema;
  /** Undefined for a frame without `_id`. */
  readonly ids: SourceIds | undefined;
  /** The column that marks deleted rows, or -1. */
  private readonly markColumn: number;

  private constructor(
    readonly table: DeltaTable,
    readonly snapshot: Snapshot | undefined,
    source: Schema,
    private readonly terms: ComparisonTerms,
  ) {
    this.name = table.storage.location;
    this.schema = columnsFor(table, snapshot, { schema: source, log: SILENT }).schema;
    this.ids = source.idType && new SourceIds(source.idType, this.schema.idType!);
    const markIn = ({ fields }: Schema): number => fields.findIndex(({ name }) => name === DELETED_AT);
    this.markColumn = markIn(source) < 0 && !terms.isStrict ? markIn(this.schema) : -1;
  }

  static async open(table: DeltaTable, source: Schema, terms: ComparisonTerms): Promise<Sides> {
    return new Sides(table, await table.open(), source, terms);
  }

  /** Reads both at once. With `keys`, only those of the table's rows that have one of these stored ids. */
  both(
    batches: Batches,
    keys: readonly IdKey[] | undefined,
    onRows?: (rows: number) => void,
  ): AsyncGenerator<SideBatch> {
    return interleave<SideBatch>(
      [(signal) => untilAborted(this.given(batches, onRows), signal), () => this.held(keys)],
      2,
      this.terms.signal,
    );
  }

  encode(batch: RecordBatch): RawDocuments {
    return encodeRows(storedRows(batch, this.schema, this.name).vector, new Array(batch.numRows).keys());
  }

  async *held(keys: readonly IdKey[] | undefined): AsyncGenerator<HeldRows> {
    const { schema, markColumn } = this;
    const { storage } = this.table;
    const wanted = keys && (await this.find(keys));
    for (const [path, file] of this.snapshot?.files ?? []) {
      const rows = wanted?.get(path);
      if (wanted && !rows) continue;
      const dead = await readVector(storage, file);
      const keep = rows || dead.size > 0 ? (row: number) => !dead.has(row) && (rows?.has(row) ?? true) : undefined;
      for await (const { batch, positions } of readDataFile(storage, addressOf(file), { schema, keep })) {
        const { vector } = batch;
        const live = [...positions.keys()].filter((row) => markColumn < 0 || vector.children[markColumn].isGap(row));
        yield { ...encodeRows(vector, live), isStored: true, path, positions: live.map((row) => positions[row]) };
      }
    }
  }

  private async *given(batches: Batches, onRows?: (rows: number) => void): AsyncGenerator<SideBatch> {
    for await (const batch of batches) {
      onRows?.(batch.numRows);
      yield { ...this.encode(batch), isStored: false };
    }
  }

  /** It has an index of its own, since a comparison writes nothing. */
  private async find(keys: readonly IdKey[]): Promise<RowsByFile> {
    const idSchema = onlyColumns(this.schema, ['_id']);
    const ids = batchOf(idSchema, keys.length, decodeRows(idSchema, documentsWithIds(keys)).children);
    const index = new IdIndex(this.table.storage, true);
    const files = Array.from(this.snapshot?.files.values() ?? [], addressOf);
    return index.find(idSchema, [ids], files).finally(() => index.retain([]));
  }
}

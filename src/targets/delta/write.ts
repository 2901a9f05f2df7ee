import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { takeRows } from '../../batch/reshape.js';
import { TimestampVector } from '../../codec/types/timestamp.js';
import { ABSENT } from '../../codec/vector.js';
import { Schema } from '../../schema/schema.js';
import { t } from '../../schema/t.js';
import { WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { printable, show } from '../../support/text.js';
import type { RepeatedIds } from '../destination.js';
import { existsAlready } from '../if-exists.js';
import type { RowSet } from '../lake/row-set.js';
import { batchOf } from '../lake/stored-rows.js';
import { onlyColumns } from '../lake/stored-schema.js';
import { DELETED_AT, type OnDelete } from '../options.js';
import type { Draft } from './draft.js';
import { storedRows } from './ids.js';
import type { AddFile } from './log/actions.js';
import type { Snapshot } from './log/snapshot.js';
import type { DeltaWriteResult, DeltaWriterOptions } from './options.js';
import { tableSchemaOf, type TableSchema } from './schema.js';
import { addressOf, type DeltaTable } from './table.js';
import { Transaction, type TransactionTerms } from './transaction.js';

const MERGE_REMEDY = 'Give each row an _id of its own, or leave _id out of the frame, so that all rows are appended.';

export interface RowWrite extends Partial<Pick<TransactionTerms, 'operation' | 'runId' | 'fence' | 'isWindow'>> {
  /** The source's. With an `_id`, each row replaces the one that has its id. */
  readonly schema: Schema;
  readonly batches: AsyncIterable<RecordBatch>;
  /** Gives the ids to delete, once the batches have been read. They may be in stored form. */
  readonly lateDeletes?: (() => Promise<RecordBatch | undefined>) | undefined;
  readonly onDelete?: OnDelete;
  readonly ifExists?: DeltaWriterOptions['ifExists'];
  readonly repeats?: RepeatedIds | undefined;
  readonly log: Log;
}

export interface Written {
  readonly result: DeltaWriteResult;
  /** Undefined if `ifExists` has left the write out. */
  readonly snapshot: Snapshot | undefined;
}

/** The columns that the table needs for a write. Throws if it cannot have them. */
export function columnsFor(
  { storage, settings }: DeltaTable,
  base: Snapshot | undefined,
  { schema, onDelete, ifExists, log }: Pick<RowWrite, 'schema' | 'onDelete' | 'ifExists' | 'log'>,
): TableSchema {
  const lacksMark = onDelete === 'mark' && !schema.fields.some(({ name }) => name === DELETED_AT);
  const source = lacksMark
    ? new Schema([...schema.fields, { name: DELETED_AT, type: t.timestamp().optional() }])
    : schema;
  const terms = { target: storage.location, log, partitionBy: settings.partitionBy };
  return tableSchemaOf(source, ifExists === 'overwrite' ? undefined : base?.metadata, terms);
}

/** Writes and deletes rows in one commit. `base` must be from before the rows were read. */
export async function writeRows(table: DeltaTable, base: Snapshot | undefined, write: RowWrite): Promise<Written> {
  const { storage, index } = table;
  const { location: target } = storage;
  const { schema: source, ifExists, onDelete = 'delete', repeats } = write;
  const isOverwrite = ifExists === 'overwrite';
  let widens = false;
  const transaction = new Transaction(table, base, {
    operation: source.idType && !isOverwrite ? 'MERGE' : 'WRITE',
    ...write,
    isOverwrite,
    columnsOn(snapshot) {
      const columns = columnsFor(table, snapshot, write);
      widens = columns.widened.length > 0;
      return columns;
    },
  });
  const { schema } = transaction.columns;
  let [rows, updated, deleted] = [0, 0, 0];
  async function* stored(): AsyncGenerator<RecordBatch> {
    for await (const batch of write.batches) {
      if (source.idType?.isOptional) refuseMissingIds(batch, target);
      const converted = storedRows(batch, schema, target);
      if (repeats) noteIds(repeats, batch, converted);
      rows += batch.numRows;
      yield converted;
    }
  }

  let added: AddFile[] | undefined;
  let deletes: RecordBatch | undefined;
  const snapshot = await transaction.commit(async (draft) => {
    if (draft.base && !base && ifExists === 'error') throw existsAlready(target);
    if (draft.base && !base && ifExists === 'ignore') return 'abandon';
    if (!added) {
      added = await transaction.write(stored());
      const ids = await write.lateDeletes?.();
      if (ids?.numRows && onDelete !== 'ignore') deletes = storedRows(ids, onlyColumns(schema, ['_id']), target);
    }
    const { earlierFiles } = draft;
    draft.add(added);
    if (source.idType && rows > 0) {
      const replaced = await index.superseded(schema, { added: added.map(addressOf) }, earlierFiles);
      // Another engine may have given several rows one id.
      updated = Math.min(rows, await draft.kill(replaced.rows));
    }
    if (deletes) {
      const gone = await index.find(schema, [deletes], earlierFiles);
      deleted = await (onDelete === 'mark' ? markRows(draft, gone) : draft.kill(gone));
    }
    if (widens) await draft.rewrite(earlierFiles.map(({ path }) => path));
    // A delete that finds no row must still stop a frozen runner that is about to write that row.
    return deletes && 'force';
  });
  if (!snapshot) return { result: { rows: 0, inserted: 0, updated: 0, files: [] }, snapshot };
  if (updated > 0) repeats?.noteMatched(MERGE_REMEDY);
  const files = transaction.fileNames.filter((name) => snapshot.files.has(name)).sort();
  const counts = { rows, inserted: rows - updated, updated, ...(write.lateDeletes && { deleted }) };
  return { result: { ...counts, files: files.map((name) => storage.locationOf(name)) }, snapshot };
}

/** Writes these rows again with the time of their deletion, and gives their number. One that has a time keeps it. */
export async function markRows(draft: Draft, rows: ReadonlyMap<string, RowSet>): Promise<number> {
  const now = BigInt(Date.now());
  const marked = new Map<string, number[]>();
  async function* batches(): AsyncGenerator<RecordBatch> {
    for (const [name, wanted] of rows) {
      marked.set(name, []);
      for await (const { batch, positions } of draft.read(name, wanted)) {
        const { schema, vector } = batch;
        const column = schema.indexOf(DELETED_AT);
        const unmarked = [...positions.keys()].filter((row) => vector.children[column].gaps?.[row]);
        const { length } = unmarked;
        if (length === 0) continue;
        marked.get(name)!.push(...unmarked.map((row) => positions[row]));
        const bytes = new Uint8Array(new BigInt64Array(length).fill(now).buffer);
        const times = new TimestampVector({ length, gaps: undefined }, bytes);
        yield batchOf(schema, length, takeRows(schema, vector, unmarked).children.with(column, times));
      }
    }
  }
  await draft.write(batches());
  return draft.kill(marked);
}

function noteIds(repeats: RepeatedIds, batch: RecordBatch, stored: RecordBatch): void {
  const ids = batch.vector.children[batch.schema.fields.findIndex(({ name }) => name === '_id')];
  idKeysOf(stored).forEach((key, row) => repeats.note(key, () => show(ids.get(row))));
}

function refuseMissingIds({ schema, vector }: RecordBatch, target: string): void {
  if (!vector.children[schema.fields.findIndex(({ name }) => name === '_id')].gaps?.includes(ABSENT)) return;
  throw new WriteError(
    `${printable(target)}: a row has no _id, and would replace all others without one. Give each row an _id, or leave _id out of the schema.`,
    { reason: 'unstorableId', target, written: 0 },
  );
}

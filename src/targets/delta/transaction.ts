import { randomUUID } from 'node:crypto';
import type { RecordBatch } from '../../batch/record-batch.js';
import { pause } from '../../support/abort.js';
import { TidemarkError, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { newRunId } from '../../support/run-id.js';
import { printable } from '../../support/text.js';
import { classified } from '../../support/transient.js';
import type { EncoderHints } from '../files/formats/encoder.js';
import { FILE_ROWS } from '../lake/compaction.js';
import { DataFileWriter } from '../lake/data-writer.js';
import { sidecarOf } from '../lake/index/id-index.js';
import type { StoredField, StoredSchema } from '../lake/stored-schema.js';
import { Draft } from './draft.js';
import type { Fence } from './fence.js';
import { nameOf, pathOf, type Action, type AddFile, type Commit, type Metadata } from './log/actions.js';
import type { CommitResult } from './log/delta-log.js';
import { allowsVectors, protocolFor } from './log/features.js';
import { isLive, namesOf, type Snapshot } from './log/snapshot.js';
import { storedSchemaOf, type ColumnMetadata } from './schema.js';
import { statisticsOf } from './statistics.js';
import { stemOf, type DeltaTable } from './table.js';

const MAX_ATTEMPTS = 30;
const BACKOFF_MS = 10;

export type Columns = StoredSchema & ColumnMetadata;

export interface TransactionTerms extends EncoderHints {
  /** What the table's history calls it. `OPTIMIZE` tells readers that no row has changed. */
  readonly operation: 'WRITE' | 'MERGE' | 'DELETE' | 'REPAIR' | 'CHANGE COLUMN' | 'OPTIMIZE';
  readonly log: Log;
  /** The columns after a commit on top of a snapshot. By default they stay. */
  readonly columnsOn?: (base: Snapshot | undefined) => Columns;
  readonly isOverwrite?: boolean;
  /** In the names of its files. */
  readonly runId?: string;
  readonly fence?: Fence;
}

/** Fills the draft of one attempt. `abandon` commits nothing, and `force` commits even if no file changes. */
export type Stage = (draft: Draft) => Promise<'abandon' | 'force' | void>;

type Conflict = Extract<CommitResult, { kind: 'conflict' }>;

/** One commit, with the files that are written for it. If it fails, it removes them. */
export class Transaction {
  /** As of the latest attempt. */
  columns: Columns;
  private readonly writer: DataFileWriter;
  private readonly vectorFiles: string[] = [];
  /** Set while a commit may have been made, whose files must stay. */
  private mayBeCommitted = false;
  private prepared: Promise<void> | undefined;

  constructor(
    private readonly table: DeltaTable,
    private readonly base: Snapshot | undefined,
    private readonly terms: TransactionTerms,
  ) {
    this.columns = this.columnsOn(base);
    const id = newRunId();
    this.writer = new DataFileWriter(table.storage, this.columns, {
      log: terms.log,
      stem: stemOf(terms.runId ?? id, terms.runId ? id.slice(-12) : '0'),
      fileRows: FILE_ROWS,
      isWindow: terms.isWindow,
      observe: table.index.observer(this.columns.schema),
    });
  }

  /** Of the data files that it has begun. */
  get fileNames(): readonly string[] {
    return this.writer.names;
  }

  /** Writes stored batches as data files. A stage keeps them for its later attempts. */
  async write(batches: AsyncIterable<RecordBatch>): Promise<AddFile[]> {
    await this.prepare();
    const files = await this.writer.write(batches);
    return files.map((file) => ({
      path: pathOf(file.path),
      partitionValues: file.partitionValues,
      size: file.size,
      modificationTime: Date.now(),
      dataChange: true,
      stats: statisticsOf(file),
    }));
  }

  /** Calls `stage` again after each commit of another's. Gives the table as it then is, or undefined if abandoned. */
  async commit(stage: Stage): Promise<Snapshot | undefined> {
    let snapshot: Snapshot | undefined;
    try {
      let { base } = this;
      for (let attempt = 1; ; attempt++) {
        const result = await this.attempt(base, stage);
        if (result?.kind !== 'conflict') return (snapshot = result?.snapshot);
        base = this.rebase(result);
        if (attempt === MAX_ATTEMPTS) throw this.overtaken('other writers have kept committing first');
        await pause(Math.random() * BACKOFF_MS * (attempt - 1), undefined);
      }
    } finally {
      if (snapshot) this.table.noteCommit(snapshot, this.writer.names);
      if (snapshot && !this.base) await this.table.noteCreated();
      if (!this.mayBeCommitted) await this.discard();
    }
  }

  private async attempt(base: Snapshot | undefined, stage: Stage): Promise<CommitResult | undefined> {
    const { table } = this;
    let actions: Action[] | undefined;
    try {
      actions = await this.actionsOn(base, stage);
    } catch (error) {
      // A file of the base may be gone with good reason.
      const now = error instanceof TidemarkError && error.reason === 'tableDamaged' ? await table.refresh() : base;
      if (now?.digest === base?.digest) throw error;
      return { kind: 'conflict', snapshot: now, commits: now && (await table.log.commitsSince(base, now.version)) };
    }
    if (!actions) return undefined;
    if (actions.length === 0) return { kind: 'committed', snapshot: base! };
    await this.prepare();
    this.mayBeCommitted = true;
    const result = await table.log.commit(base, actions);
    if (result.kind === 'committed') await this.discard(actions.flatMap(({ add }) => (add ? namesOf(add) : [])));
    else if (result.commits) this.mayBeCommitted = false;
    return result;
  }

  private async actionsOn(base: Snapshot | undefined, stage: Stage): Promise<Action[] | undefined> {
    const { table } = this;
    const { operation, isOverwrite, fence } = this.terms;
    const draft = new Draft(table, base, {
      schema: this.columns.schema,
      usesVectors: table.settings.deletionVectors && (!base || allowsVectors(base)),
      write: (batches) => this.write(batches),
      onWritten: (name) => this.vectorFiles.push(name),
    });
    if (base && isOverwrite) draft.remove(base.files.keys());
    const verdict = await stage(draft);
    if (verdict === 'abandon') return undefined;
    const changes = [...this.headerOn(base), ...(await draft.finish(operation !== 'OPTIMIZE'))];
    if (changes.length === 0 && !(verdict === 'force' && fence)) return [];
    const operationParameters = operation === 'WRITE' ? { mode: isOverwrite ? 'Overwrite' : 'Append' } : {};
    const commitInfo = { operation, operationParameters };
    return [{ commitInfo }, ...(fence ? [fence.actionAfter(base)] : []), ...changes];
  }

  private headerOn(base: Snapshot | undefined): Action[] {
    const { schemaString, partitionColumns } = this.columns;
    if (base) {
      const isSame = schemaString === base.metadata.schemaString && hasPartitionsOf(base.metadata, this.columns);
      return isSame ? [] : [{ metaData: { ...base.metadata, schemaString, partitionColumns } }];
    }
    const { deletionVectors, retentionMs } = this.table.settings;
    const metaData: Metadata = {
      id: randomUUID(),
      format: { provider: 'parquet', options: {} },
      schemaString,
      partitionColumns,
      createdTime: Date.now(),
      configuration: {
        'delta.deletedFileRetentionDuration': `interval ${Math.ceil(retentionMs / 1000)} seconds`,
        ...(deletionVectors && { 'delta.enableDeletionVectors': 'true' }),
      },
    };
    return [{ protocol: protocolFor(deletionVectors) }, { metaData }];
  }

  /** Throws unless the files that have been written can go on top of what others have committed. */
  private rebase({ snapshot, commits }: Conflict): Snapshot {
    if (!snapshot || !commits) throw this.overtaken('its log was cleaned, restored or replaced meanwhile');
    this.terms.fence?.check(commits);
    // A resync saves a later mark, so no window would mend what this one undid.
    if (this.terms.fence && hasOperation(commits, 'REPAIR'))
      throw this.overtaken('it was repaired meanwhile, perhaps with newer rows');
    if (hasOperation(commits, 'PURGE'))
      throw this.overtaken('it was purged meanwhile, which may have removed the new files');
    const columns = this.columnsOn(snapshot);
    if (!areAlike(columns, this.columns)) throw this.overtaken('another writer has changed its columns meanwhile');
    this.columns = columns;
    return snapshot;
  }

  private columnsOn(base: Snapshot | undefined): Columns {
    if (this.terms.columnsOn) return this.terms.columnsOn(base);
    return {
      ...storedSchemaOf(base!.metadata, this.table.storage.location),
      schemaString: base!.metadata.schemaString,
    };
  }

  private prepare(): Promise<void> {
    return (this.prepared ??= this.table.prepare(this.base));
  }

  /** Removes its files but those that are kept. Cleaning up finds any that this leaves. */
  private async discard(kept: readonly string[] = []): Promise<void> {
    const isKept = new Set(kept);
    const data = this.writer.names.filter((name) => !isKept.has(name));
    const names = [...data, ...data.map(sidecarOf), ...this.vectorFiles.filter((name) => !isKept.has(name))];
    if (names.length > 0) await this.table.storage.remove(names).catch(() => {});
  }

  private overtaken(cause: string): WriteError {
    const { location: target } = this.table.storage;
    const message = `The write to ${printable(target)} was given up, because ${cause}. Run it again.`;
    return classified(new WriteError(message, { reason: 'tableChanged', target, written: 0 }), 'transient');
  }
}

function hasOperation(commits: readonly Commit[], operation: string): boolean {
  return commits.some(({ actions }) => actions.some(({ commitInfo }) => commitInfo?.operation === operation));
}

function hasPartitionsOf(one: ColumnMetadata, other: ColumnMetadata): boolean {
  return JSON.stringify(one.partitionColumns) === JSON.stringify(other.partitionColumns);
}

/** Whether files that were written for one set of columns mean the same under another. */
function areAlike(now: Columns, written: Columns): boolean {
  const textOf = ({ name, field, level, type }: StoredField): string => JSON.stringify([name, field, level, `${type}`]);
  return hasPartitionsOf(now, written) && `${now.schema.fields.map(textOf)}` === `${written.schema.fields.map(textOf)}`;
}

/** Puts the live rows of each group into new files, in one commit. Undefined if another writer has got in the way. */
export async function rewriteFiles(
  table: DeltaTable,
  base: Snapshot,
  groups: readonly (readonly AddFile[])[],
  terms: Pick<TransactionTerms, 'operation' | 'log'>,
): Promise<Snapshot | undefined> {
  const transaction = new Transaction(table, base, terms);
  const names = groups.flat().map(({ path }) => nameOf(path));
  let written: AddFile[] | undefined;
  const stage: Stage = async (draft) => {
    if (!groups.flat().every((file) => isLive(draft.base!, file))) return 'abandon';
    if (!written) {
      const files: AddFile[] = [];
      for (const group of groups)
        files.push(...(await transaction.write(draft.liveRows(group.map(({ path }) => nameOf(path))))));
      written = files;
    }
    draft.add(written);
    draft.remove(names);
  };
  return transaction.commit(stage).catch((error) => {
    if (error instanceof WriteError && error.reason === 'tableChanged') return undefined;
    throw error;
  });
}

import { messageFor, TidemarkError } from '../../../support/errors.js';
import type { Log } from '../../../support/logger.js';
import { getOrAdd } from '../../../support/objects.js';
import { printable } from '../../../support/text.js';
import type { CompactOptions, Compactor, CompactResult } from '../../compactor.js';
import { planCompaction, type CompactionTerms, type FileUsage } from '../../lake/compaction.js';
import type { AddFile } from '../log/actions.js';
import type { Snapshot } from '../log/snapshot.js';
import type { DeltaTable } from '../table.js';
import { rewriteFiles } from '../transaction.js';
import { cleanUp, lastCleanupOf, MAX_ATTEMPTS, tableBusy, type Horizon } from './cleanup.js';

// Shares of the retention. An old value is rewritten away by 1/2, and its file expires by 3/2. Checkpoints name that
// file's partition until then, so a partitioned table's log is kept for only 1/4. With two waits for a cleanup, that
// makes less than 2.
const DEAD_ROW_SHARE = 1 / 2;
const PARTITIONED_LOG_SHARE = 1 / 4;
const CLEANUP_SHARE = 1 / 16;

const MAX_PAUSE_MS = 60_000;
/** After this long, routine work begins no further commit. */
const ROUTINE_MS = 10_000;
/** A checkpoint's cost grows with its entries, so a large one is written less often. */
const COMMITS_PER_CHECKPOINT = { min: 20, max: 100, perEntry: 1 / 100 };
/** For another engine's file without statistics. */
const ASSUMED_ROW_BYTES = 100;

type Usage = FileUsage & { readonly file: AddFile };

const usages = new WeakMap<AddFile, Usage>();

function usageOf(file: AddFile): Usage {
  return getOrAdd(usages, file, () => ({
    file,
    partition: JSON.stringify(Object.entries(file.partitionValues).sort()),
    bytes: file.size,
    rows: JSON.parse(file.stats || '{}').numRecords ?? Math.ceil(file.size / ASSUMED_ROW_BYTES),
    deadRows: file.deletionVector?.cardinality ?? 0,
    writtenAt: file.modificationTime,
  }));
}

function needsCheckpoint({ version, checkpointVersion = 0, files, tombstones }: Snapshot): boolean {
  const { min, max, perEntry } = COMMITS_PER_CHECKPOINT;
  return version - checkpointVersion >= Math.min(max, Math.max(min, (files.size + tombstones.size) * perEntry));
}

/** Keeps a table quick to read, and lets no deleted or replaced value outlast twice the retention. */
export class Maintenance implements Compactor {
  private maintainedAt = -Infinity;
  private cleanedAt: number | undefined;
  /** By step, when it may be tried again after a failure. */
  private readonly retryAt = new Map<string, number>();

  constructor(private readonly table: DeltaTable) {}

  async compact({ purge, signal }: CompactOptions, log: Log): Promise<CompactResult> {
    const { table } = this;
    signal?.throwIfAborted();
    const before = await table.refresh();
    if (!before) return { filesBefore: 0, filesAfter: 0, rowsDropped: 0, filesRemoved: 0 };
    const terms = { isThorough: true, eraseUpTo: purge ? Infinity : this.ago(DEAD_ROW_SHARE) };
    let rowsDropped = 0;
    for (let attempt = 1; ; attempt++) {
      const pass = await this.rewrite(await table.refresh(), terms, Infinity, log, signal);
      rowsDropped += pass.rowsDropped;
      if (pass.isComplete) break;
      if (attempt === MAX_ATTEMPTS) throw tableBusy(table.storage);
    }
    signal?.throwIfAborted();
    const filesRemoved = await cleanUp(table, purge ? { files: Infinity, log: Infinity } : this.horizonOf(before), log);
    this.cleanedAt = Date.now();
    const filesAfter = (await table.refresh())?.files.size ?? 0;
    return { filesBefore: before.files.size, filesAfter, rowsDropped, filesRemoved };
  }

  /** After a write: does what is due, for a few seconds. The rows are safe without it, so a failure is only a warning. */
  async maintain(written: Snapshot | undefined, log: Log, signal?: AbortSignal): Promise<void> {
    this.maintainedAt = Date.now();
    const terms = { isThorough: false, eraseUpTo: this.ago(DEAD_ROW_SHARE) };
    const deadline = Date.now() + ROUTINE_MS;
    const pass = await this.attempt('compacted', log, () => this.rewrite(written, terms, deadline, log, signal));
    const snapshot = pass?.snapshot ?? written;
    if (snapshot) await this.attempt('cleaned up', log, () => this.tidy(snapshot, log));
  }

  async maintainIfDue(log: Log, signal?: AbortSignal): Promise<void> {
    if (this.maintainedAt > Math.max(Date.now() - MAX_PAUSE_MS, this.ago(CLEANUP_SHARE))) return;
    await this.maintain(await this.attempt('looked at', log, () => this.table.refresh()), log, signal);
  }

  private ago(shareOfRetention: number): number {
    return Date.now() - this.table.settings.retentionMs * shareOfRetention;
  }

  private horizonOf({ metadata }: Snapshot): Horizon {
    return { files: this.ago(1), log: this.ago(metadata.partitionColumns.length > 0 ? PARTITIONED_LOG_SHARE : 1) };
  }

  /** It is not complete if time ran out, or another writer has changed one of the files. */
  private async rewrite(
    snapshot: Snapshot | undefined,
    terms: CompactionTerms,
    deadline: number,
    log: Log,
    signal: AbortSignal | undefined,
  ): Promise<{ snapshot: Snapshot | undefined; rowsDropped: number; isComplete: boolean }> {
    let rowsDropped = 0;
    for (const groups of snapshot ? await this.plan(snapshot, terms) : []) {
      signal?.throwIfAborted();
      const chosen = groups.map((group) => group.map(({ file }) => file));
      const next =
        Date.now() <= deadline && (await rewriteFiles(this.table, snapshot!, chosen, { operation: 'OPTIMIZE', log }));
      if (!next) return { snapshot, rowsDropped, isComplete: false };
      snapshot = next;
      rowsDropped += groups.flat().reduce((sum, { deadRows }) => sum + deadRows, 0);
    }
    return { snapshot, rowsDropped, isComplete: true };
  }

  private async plan(snapshot: Snapshot, terms: CompactionTerms): Promise<Usage[][][]> {
    // After most writes nothing is due, which takes no request to see.
    if (planCompaction([...snapshot.files.values()].map(usageOf), terms).length === 0) return [];
    const unsettled = await this.table.unsettledFiles(snapshot);
    const settled = [...snapshot.files].flatMap(([name, file]) => (unsettled.has(name) ? [] : [usageOf(file)]));
    return planCompaction(settled, terms);
  }

  private async tidy(snapshot: Snapshot, log: Log): Promise<void> {
    const { table } = this;
    // Another process may have cleaned up since.
    if (this.cleanedAt === undefined || this.cleanedAt <= this.ago(CLEANUP_SHARE))
      this.cleanedAt = await lastCleanupOf(table.storage, snapshot);
    if (this.cleanedAt <= this.ago(CLEANUP_SHARE)) await cleanUp(table, this.horizonOf(snapshot), log);
    else if (needsCheckpoint(snapshot)) await table.log.checkpoint(snapshot);
  }

  private async attempt<Result>(step: string, log: Log, work: () => Promise<Result>): Promise<Result | undefined> {
    if (Date.now() < (this.retryAt.get(step) ?? 0)) return undefined;
    try {
      return await work();
    } catch (error) {
      if (!(error instanceof TidemarkError)) throw error;
      this.retryAt.set(step, Date.now() + MAX_PAUSE_MS);
      const { location: target } = this.table.storage;
      log.warn(
        (audience) =>
          `${printable(target)} could not be ${step}. Its rows are written, and this is tried again later. ${messageFor(error, audience)}`,
        'maintenanceFailed',
        { target, error },
      );
      return undefined;
    }
  }
}

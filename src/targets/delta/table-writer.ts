import type { Schema } from '../../schema/schema.js';
import { ConfigError } from '../../support/errors.js';
import { defaultLog, type Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable } from '../../support/text.js';
import type { Applied, Changes, Delivery, Load, TargetState, WritePlan } from '../destination.js';
import type { Obstacle, PendingField } from '../evolution.js';
import { RunMarker } from '../files/run-marker.js';
import type { Storage } from '../files/storage/storage.js';
import { evolve, pendingFields } from './evolution.js';
import { undoRun } from './failed-runs.js';
import { Fence } from './fence.js';
import { checkFollowedIds } from './ids.js';
import { allowsVectors } from './log/features.js';
import type { Snapshot } from './log/snapshot.js';
import { Maintenance } from './maintenance/maintenance.js';
import type { DeltaWriteResult, DeltaWriterOptions } from './options.js';
import { DeltaTable, type TableSettings } from './table.js';
import { inspectorOf } from './witness.js';
import { columnsFor, writeRows } from './write.js';

/** Each window is a commit and a small file, which readers pay for until it is merged. */
const INTERVAL_MS = 30_000;

export type DeltaRules = Required<Pick<DeltaWriterOptions, 'ifExists' | 'onDelete'>>;

export interface TableState extends TargetState {
  readonly snapshot: Snapshot | undefined;
}

/** The work of a `DeltaDestination`. Each write is one commit. */
export class TableWriter {
  readonly table: DeltaTable;
  readonly maintenance: Maintenance;
  private readonly name: string;
  /** That of the latest write. */
  private log: Log = defaultLog;

  constructor(
    storage: Storage,
    settings: TableSettings,
    private readonly rules: DeltaRules,
  ) {
    this.name = storage.location;
    this.table = new DeltaTable(storage.withMetadataFolder(), settings);
    this.maintenance = new Maintenance(this.table);
  }

  async describe(delivery: Delivery | undefined): Promise<TableState> {
    const { name, table } = this;
    this.refuseWorker(delivery);
    const snapshot = await table.open();
    const hasRows = async (): Promise<boolean> => snapshot !== undefined && (await table.countLiveRows(snapshot)) > 0;
    const isKnownEmpty = async (): Promise<boolean> => snapshot !== undefined && !(await hasRows());
    return {
      name,
      place: 'delta',
      identity: snapshot?.metadata.id,
      intervalMs: INTERVAL_MS,
      snapshot,
      hasRows,
      isKnownEmpty,
    };
  }

  async check({ schema, logOnce: log }: WritePlan, followsChanges: boolean): Promise<{ exists: boolean }> {
    const { table, rules } = this;
    await table.storage.check().catch(table.storage.fail);
    const base = await table.open();
    columnsFor(table, base, { schema, log, ...(followsChanges ? rules : { ifExists: rules.ifExists }) });
    this.warnOfVectors(base, log);
    return { exists: base !== undefined };
  }

  checkChanges(plan: WritePlan): void {
    checkFollowedIds(plan, this.rules.onDelete, this.name);
  }

  async load(load: Load): Promise<DeltaWriteResult> {
    const { table, name } = this;
    const { schema, delivery, logOnce: log } = load;
    const write = { ...load, log, ifExists: this.rules.ifExists };
    this.log = log;
    this.refuseWorker(delivery);
    let base = await table.open();
    this.warnOfVectors(base, log);
    // Rows without an id cannot replace those of a failed run, so those are taken out, as from a folder.
    const isAppended = !schema.idType && write.ifExists !== 'overwrite';
    const run = isAppended && delivery?.markKey !== undefined ? delivery : undefined;
    if (run) {
      columnsFor(table, base, write);
      await table.prepare(base);
      await RunMarker.place(table.storage, run, (runId) => undoRun(table, runId, log)).catch(table.storage.fail);
      base = await table.refresh();
    }
    // A block may write one window in several frames.
    const hadRows = isAppended && (!delivery || isFirstTime(delivery, `table ${name}`)) && !!base?.files.size;
    const fence = isAppended ? undefined : this.fenceFor(delivery);
    const { result, snapshot } = await writeRows(table, base, { ...write, fence, runId: run?.runId });
    if (run) await RunMarker.confirm(name, run).catch(table.storage.fail);
    if (hadRows && result.rows > 0) this.warnOfDoubles(load);
    await this.maintenance.maintain(snapshot, log);
    return result;
  }

  async applyChanges(changes: Changes, state: TableState): Promise<Applied<DeltaWriteResult, TableState>> {
    const { table } = this;
    const { logOnce: log } = changes;
    this.log = log;
    this.warnOfVectors(state.snapshot, log);
    const write = { ...changes, log, onDelete: this.rules.onDelete, fence: this.fenceFor(changes.delivery) };
    const { result, snapshot } = await writeRows(table, state.snapshot, { ...write, isWindow: true });
    await this.maintenance.maintain(snapshot, log);
    return {
      result,
      identity: result.rows > 0 ? snapshot!.metadata.id : undefined,
      inspect: inspectorOf(table, snapshot!),
      inspectLater: this.inspectLater,
    };
  }

  async pendingFields(from: Schema, to: Schema): Promise<PendingField[]> {
    return this.rules.ifExists === 'overwrite' ? [] : pendingFields(this.table, from, to);
  }

  /** An overwrite brings its own columns. */
  async evolve(from: Schema, to: Schema): Promise<Obstacle[]> {
    return this.rules.ifExists === 'overwrite' ? [] : evolve(this.table, from, to, this.log);
  }

  private readonly inspectLater: Applied<DeltaWriteResult, TableState>['inspectLater'] = ({ snapshot }) =>
    snapshot && inspectorOf(this.table, snapshot);

  private fenceFor(delivery: Delivery | undefined): Fence | undefined {
    return delivery?.markKey === undefined ? undefined : new Fence(delivery, this.name);
  }

  private refuseWorker(delivery: Delivery | undefined): void {
    if (!delivery?.isRemote) return;
    throw new ConfigError(
      `${printable(this.name)} is a Delta table, which workers cannot write. Write it from one process, or choose the format "parquet".`,
      { reason: 'workersUnsupported', facts: { target: this.name } },
    );
  }

  private warnOfVectors(base: Snapshot | undefined, log: Log): void {
    if (!base || this.table.settings.deletionVectors || !allowsVectors(base)) return;
    log.warn(
      `${printable(this.name)} was made with deletion vectors. It gets no new ones, but readers that lack them still refuse it. For those, copy the source to a new table.`,
      'deletionVectorsKept',
      { target: this.name },
    );
  }

  private warnOfDoubles({ source, isFromStart, log }: Load): void {
    const { name: target } = this;
    if (!source || !isFromStart || !isFirstTime(log, `doubles in ${target}`)) return;
    log.warn(
      `${printable(target)} has rows of an earlier run, and this run did not go on from a mark, so rows of ${printable(source.name)} that both have read are now there twice. Keep _id in the frame, or use ifExists "overwrite".`,
      'rowsDuplicated',
      { target, source: source.name },
    );
  }
}

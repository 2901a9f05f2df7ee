import { spelling } from '../../schema/spelling.js';
import type { WriteError } from '../../support/errors.js';
import { untilAborted } from '../../support/abort.js';
import type { Log } from '../../support/logger.js';
import { printable, quote, show } from '../../support/text.js';
import type { Wording } from '../../support/wording.js';
import type { RepeatedIds } from '../destination.js';
import { overwrites } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import type { Reread } from '../reread.js';
import { ChildrenWrite } from './children/write.js';
import type { Chunk } from './chunks.js';
import { Interceptions } from './interceptions.js';
import { LateKey } from './late-key.js';
import { advisoryLock } from './open-table.js';
import { keyOf, retyping, type TableSpec, type TablePlan } from './plan.js';
import { isPublished } from './publications.js';
import { inParts, rowError, writeErrorOf, type RefusedRow } from './refusals.js';
import { remove } from './removals.js';
import type { Rows } from './rows.js';
import { Refusal, type Session } from './session.js';
import { StageTable } from './stage-table.js';
import { Statements } from './statements.js';
import { UniqueConflicts } from './unique/conflicts.js';

/** What became of some rows. The rest of them were skipped. */
interface RowCounts {
  readonly inserted: number;
  readonly updated: number;
}

interface WriteSetup {
  readonly spec: TableSpec;
  readonly plan: TablePlan;
  readonly logger: Log;
  readonly repeats?: RepeatedIds;
  readonly reread?: Reread;
  /** Whether a row that matches under other id fields gets its `_id` too. */
  readonly updatesId?: boolean;
}

/** Writes chunks into an open table. Each tries a fast path first, and is rolled back and upserted if that is refused. */
export class TableWrite {
  private readonly counts = { rows: 0, inserted: 0, updated: 0, skipped: 0, deleted: 0 };
  private readonly statements: Statements;
  private readonly children: ChildrenWrite;
  private readonly stageTable: StageTable;
  private readonly interceptions: Interceptions;
  /** Undefined where no row can give up a unique value. */
  private readonly conflicts: UniqueConflicts | undefined;
  /** Whether rows look for their match, and whether those that find none are inserted. */
  private readonly matches: boolean;
  private readonly upserts: boolean;
  /** The fast path is safe only where a unique index refuses the rows that it gets wrong. */
  private readonly mayTryFastPath: boolean;
  private expectsNewRows: boolean;
  private expectsRepeats = false;
  /** Whether the table has dropped or changed rows that it was given. */
  private isShort = false;
  private lateKey: LateKey | undefined;

  constructor(
    private readonly session: Session,
    private readonly setup: WriteSetup,
  ) {
    const { plan, spec } = setup;
    const { operationType, upsertDocument, ifExists } = spec.options;
    this.statements = new Statements(session, plan, spec.options, setup.updatesId);
    this.children = new ChildrenWrite(session, spec, plan, setup.logger);
    this.stageTable = new StageTable(session, plan);
    this.matches = operationType !== 'insert' && plan.ids.length > 0;
    // No row has a match in an emptied table, so without upserts all would be skipped.
    this.upserts = upsertDocument || overwrites(ifExists);
    this.mayTryFastPath = this.upserts && keyOf(plan).isUnique && !plan.table?.mayIntervene;
    this.expectsNewRows = !plan.table || overwrites(ifExists);
    this.lateKey = !plan.table && plan.ids.length > 0 ? new LateKey(session, plan) : undefined;
    this.interceptions = new Interceptions(session, plan, setup.logger);
    if (!this.matches || !plan.table) return;
    this.conflicts = new UniqueConflicts(session, plan, {
      reread: setup.reread,
      upsert: (rows) => this.upsert(rows),
      remove: (ids) => this.remove(ids),
      errorOf: (refusal, row) => this.errorOf(refusal, row),
    });
  }

  get result(): WriteResult {
    const { deleted, ...counts } = this.counts;
    return this.setup.spec.followsChanges ? { ...counts, deleted } : counts;
  }

  async run(deletes: readonly Chunk[], chunks: AsyncGenerator<Chunk>): Promise<void> {
    const { session } = this;
    const { plan, spec } = this.setup;
    // Without a unique index, nothing else keeps two writers from each inserting one id.
    if (this.matches && !keyOf(plan).isUnique) await advisoryLock(session, 'rows', plan.sql);
    // Statistics from when the table was empty would make the planner compare each of its rows with each of ours.
    if ((this.matches && keyOf(plan).isIndexed) || plan.children?.length)
      await session.run('set local enable_seqscan = off');
    // At the commit it is too late to find a row's id, or the row that is in its way.
    const deferred = this.conflicts ? plan.table!.deferredKeys : [];
    if (deferred.length > 0) await session.run(`set constraints ${deferred.join(', ')} immediate`);
    // A subscriber would be sent the repeated ids that a late key removes.
    if (this.lateKey && ((await isPublished(session, plan)) || !(await this.children.mayWaitForKeys())))
      await this.addKey();
    for (const chunk of deletes) {
      await this.remove(chunk);
      await spec.options.onProgress?.(this.result);
    }
    await this.overlapped(chunks);
    const before = this.result;
    await this.addKey();
    await this.settle();
    if (this.isShort) await this.interceptions.note('write');
    if (this.counts.updated > before.updated || this.counts.inserted > before.inserted)
      await spec.options.onProgress?.(this.result);
  }

  private async remove(chunk: Chunk): Promise<void> {
    const { session, interceptions } = this;
    const { plan, spec } = this.setup;
    const marks = spec.options.onDelete === 'mark';
    const work = async (ids: Rows): ReturnType<typeof remove> => {
      const outcome = await remove(session, plan, ids, marks);
      await this.children.removeOrphans(ids, 0);
      return outcome;
    };
    const outcomes = await this.inParts(chunk, work, true);
    const removed = outcomes.reduce((sum, each) => sum + each.removed, 0);
    this.counts.deleted += removed;
    if (outcomes.some(({ left }) => left > 0)) await interceptions.note(marks ? 'mark' : 'delete');
    else if (removed < chunk.rows.count) await interceptions.noteUnmatched();
  }

  /** Writes the rows that wait for a unique value. They are counted first, since others may join them. */
  private async settle(): Promise<void> {
    const { conflicts, counts } = this;
    if (!conflicts || conflicts.waiting.isEmpty) return;
    for (const { rows } of conflicts.waiting.chunks) {
      const { matched, repeats } = await this.statements.findMatches(rows);
      const updated = new Set([...matched, ...(this.upserts ? repeats.map(([row]) => row) : [])]).size;
      counts.updated += updated;
      if (this.upserts) counts.inserted += rows.count - updated;
    }
    counts.skipped = counts.rows - counts.inserted - counts.updated;
    await conflicts.settle();
  }

  /** Reads the next chunk while the server is busy with this one, and no further. */
  private async overlapped(chunks: AsyncGenerator<Chunk>): Promise<void> {
    const stop = new AbortController();
    const stream = untilAborted(chunks, stop.signal);
    try {
      for (let step = await stream.next(); !step.done;) {
        // Reading before the rows have left would keep the server waiting for them.
        const next = new Promise<void>((resolve) => (this.session.onRowsSent = resolve)).then(async () => {
          const coming = await stream.next();
          if (!coming.done) this.lateKey?.mayWaitFor(coming.value.rows);
          return coming;
        });
        next.catch(() => {});
        await this.write(step.value);
        this.session.onRowsSent!();
        await this.setup.spec.options.onProgress?.(this.result);
        step = await next;
      }
    } finally {
      stop.abort();
      await stream.return(undefined);
    }
  }

  private async write(chunk: Chunk): Promise<void> {
    const { rows } = chunk;
    await this.checkRows(chunk);
    // A late key only keeps the last row of each id. Refusing repeats, skipping rows or merging fields needs the key now.
    const lacksFields = (): boolean => this.setup.plan.columns.some(({ index }) => rows.anyLacks(index));
    if (this.lateKey && !(this.matches && this.upserts && !lacksFields() && this.lateKey.mayWaitFor(rows)))
      await this.addKey();
    const { conflicts } = this;
    const mayTryFastPath =
      this.matches && this.mayTryFastPath && !this.expectsRepeats && (conflicts?.waiting.isEmpty ?? true);
    const fast = mayTryFastPath ? await this.tryFastPath(rows) : undefined;
    const work = (part: Rows): Promise<RowCounts> =>
      this.matches && !this.lateKey ? this.upsert(part) : this.insertWithChildren(part);
    const isDone = fast && !(fast instanceof Refusal);
    this.count(chunk, isDone ? [fast] : await (conflicts?.write(chunk, work) ?? this.inParts(chunk, work)));
    if (conflicts?.isFull) await this.settle();
  }

  private count(chunk: Chunk, outcomes: readonly RowCounts[]): void {
    const { counts } = this;
    const { plan, repeats } = this.setup;
    const { rows } = chunk;
    for (const { inserted, updated } of outcomes) {
      counts.inserted += inserted;
      counts.updated += updated;
    }
    counts.rows += rows.count;
    counts.skipped = counts.rows - counts.inserted - counts.updated - (this.conflicts?.waiting.count ?? 0);
    this.expectsNewRows = outcomes.every(({ updated }) => updated === 0);
    const idColumns = plan.ids.map(({ index }) => index);
    for (let row = 0; repeats && row < rows.count; row++)
      repeats.note(rows.keyOf(row, idColumns), () => chunk.idsAt(row).map(show).join(' and '));
  }

  private async checkRows(chunk: Chunk): Promise<void> {
    const { plan, spec } = this.setup;
    const idColumns = plan.ids.map(({ index }) => index);
    const needsId = this.matches || !plan.table || spec.options.nested === 'tables';
    const withoutId = needsId ? chunk.findWithoutId(idColumns, spec.followsChanges) : -1;
    if (withoutId >= 0) {
      const id = printable(plan.ids.map(({ field }) => field.name).join(' or '));
      const remedy: Wording = spec.followsChanges
        ? (audience) => `Declare _id as ${spelling(audience, 'any')}, which gives null a text`
        : 'Give each row a value there, filter such rows out, or leave the id out of the schema';
      const fault = `its ${id} is null or missing, so nothing would tell it from other such rows`;
      throw rowError(plan.target, chunk, withoutId, fault, remedy);
    }
    const own = await this.statements.findExcess(chunk.rows);
    const excess = own
      ? { plan, column: own.column, place: chunk.rows.places[own.row] }
      : await this.children.findExcess(chunk.rows);
    if (!excess) return;
    const { place, column } = excess;
    const fault = `its ${printable(column.field.name)} does not fit the column ${quote(column.name)}, which is ${printable(column.existing!.declared)}`;
    const remedy = `Fix the row, or run: ${retyping(excess.plan.sql, column)}`;
    throw rowError(excess.plan.target, chunk, place, fault, remedy);
  }

  private async insert(rows: Rows): Promise<RowCounts> {
    const inserted = await this.statements.insert(rows);
    this.isShort ||= inserted < rows.count;
    return { inserted, updated: 0 };
  }

  private async insertWithChildren(rows: Rows): Promise<RowCounts> {
    const counts = await this.insert(rows);
    await this.children.replace(rows, true);
    return counts;
  }

  /** Assumes that no id repeats, and that new rows are followed by new rows. If not, the unique index refuses them. */
  private async tryFastPath(rows: Rows): Promise<RowCounts | Refusal | undefined> {
    const { session, statements, stageTable } = this;
    if (this.expectsNewRows) return session.attempt(() => this.insertWithChildren(rows));
    if (!statements.canUpdate) return undefined;
    if (await stageTable.makeRoomFor(rows)) {
      return session.attempt(async () => {
        await stageTable.fill(rows);
        const counts = await statements.upsertStaged(stageTable, rows.count);
        if (counts.updated + counts.inserted !== rows.count) return session.undoAttempt();
        await this.children.replace(rows, false);
        return counts;
      });
    }
    return session.attempt(async () => {
      const fresh = await statements.updateKnown(rows);
      const { inserted } = await this.insert(fresh);
      await this.children.replace(rows, false);
      return { inserted, updated: rows.count - fresh.count };
    });
  }

  /** Has the outcome of writing the rows one by one. */
  private async upsert(given: Rows): Promise<RowCounts> {
    if (given.count === 0) return { inserted: 0, updated: 0 };
    const { statements } = this;
    const matches = await statements.findMatches(given);
    this.expectsRepeats = matches.repeats.length > 0;
    const rows = given.pick(() => true);
    for (const [row, last] of matches.repeats) rows.fillFrom(last, row);
    const [matched, outdated] = [new Set(matches.matched), new Set(matches.repeats.map(([row]) => row))];
    const known = rows.pick((row) => matched.has(row) && !outdated.has(row));
    const fresh = rows.pick((row) => this.upserts && !matched.has(row) && !outdated.has(row));
    const isUpdated = await statements.update(known);
    this.isShort ||= !isUpdated;
    const { inserted } = await this.insert(fresh);
    const isWritten = (row: number): boolean => this.upserts || matched.has(row);
    await this.children.replace(given, false, { repeats: matches.repeats, isWritten });
    // Another writer may have deleted a row since it matched.
    if (!isUpdated) await this.children.removeOrphans(known, this.setup.plan.ids[0].index);
    // A unique index refuses the twin of a hidden row.
    if (matched.size < rows.count && !(this.upserts && keyOf(this.setup.plan).isUnique))
      await this.interceptions.noteUnmatched();
    return { inserted, updated: this.upserts ? rows.count - fresh.count : matched.size };
  }

  private async addKey(): Promise<void> {
    if (!this.lateKey) return;
    const merged = await this.lateKey.add();
    await this.children.addKeys(merged > 0);
    this.lateKey = undefined;
    this.counts.inserted -= merged;
    this.counts.updated += merged;
  }

  private inParts<Result>(chunk: Chunk, work: (rows: Rows) => Promise<Result>, isDelete = false): Promise<Result[]> {
    const blame = (refusal: Refusal, place: number): Error => this.errorOf(refusal, { chunk, place, isDelete });
    return inParts(this.session, chunk.rows, { work, blame });
  }

  private errorOf(refusal: Refusal, row: RefusedRow): WriteError {
    const { plan, spec } = this.setup;
    return writeErrorOf(refusal, { ...spec, plan, row });
  }
}

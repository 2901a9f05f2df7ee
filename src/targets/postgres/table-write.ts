import { spelling } from '../../schema/spelling.js';
import { untilAborted } from '../../support/abort.js';
import type { Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable, quote, show } from '../../support/text.js';
import type { Wording } from '../../support/wording.js';
import type { RepeatedIds } from '../destination.js';
import { overwrites } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import type { Chunk } from './chunks.js';
import { LateKey } from './late-key.js';
import { advisoryLock } from './open-table.js';
import { keyOf, retyping, type TableSpec, type TablePlan } from './plan.js';
import { inParts, rowError, writeErrorOf } from './refusals.js';
import { remove } from './removals.js';
import type { Rows } from './rows.js';
import { Refusal, type Session } from './session.js';
import { StageTable } from './stage-table.js';
import { Statements } from './statements.js';

/** What became of some rows. The rest of them were skipped. */
interface RowCounts {
  readonly inserted: number;
  readonly updated: number;
  /** Whether the table dropped rows that it was given. */
  readonly isShort?: boolean;
}

interface WriteSetup {
  readonly spec: TableSpec;
  readonly plan: TablePlan;
  readonly logger: Log;
  readonly repeats?: RepeatedIds;
  /** Whether a row that matches under other id fields gets its `_id` too. */
  readonly updatesId?: boolean;
}

/** Writes chunks into an open table. Each tries a fast path first, and is rolled back and upserted if that is refused. */
export class TableWrite {
  private readonly counts = { rows: 0, inserted: 0, updated: 0, skipped: 0, deleted: 0 };
  private readonly statements: Statements;
  private readonly stageTable: StageTable;
  /** Whether rows look for their match, and whether those that find none are inserted. */
  private readonly matches: boolean;
  private readonly upserts: boolean;
  /** The fast path is safe only where a unique index refuses the rows that it gets wrong. */
  private readonly mayTryFastPath: boolean;
  private expectsNewRows: boolean;
  private expectsRepeats = false;
  private lateKey: LateKey | undefined;

  constructor(
    private readonly session: Session,
    private readonly setup: WriteSetup,
  ) {
    const { plan, spec } = setup;
    const { operationType, upsertDocument, ifExists } = spec.options;
    this.statements = new Statements(session, plan, spec.options, setup.updatesId);
    this.stageTable = new StageTable(session, plan);
    this.matches = operationType !== 'insert' && plan.ids.length > 0;
    // No row has a match in an emptied table, so without upserts all would be skipped.
    this.upserts = upsertDocument || overwrites(ifExists);
    this.mayTryFastPath = this.upserts && keyOf(plan).isUnique && !plan.table?.mayIntervene;
    this.expectsNewRows = !plan.table || overwrites(ifExists);
    this.lateKey = !plan.table && plan.ids.length > 0 ? new LateKey(session, plan) : undefined;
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
    if (this.matches && keyOf(plan).isIndexed) await session.run('set local enable_seqscan = off');
    for (const chunk of deletes) {
      const marks = spec.options.onDelete === 'mark';
      for (const count of await this.inParts(chunk, (ids) => remove(session, plan, ids, marks), true))
        this.counts.deleted += count;
      await spec.options.onProgress?.(this.result);
    }
    await this.overlapped(chunks);
    const { updated } = this.counts;
    await this.addKey();
    if (this.counts.updated > updated) await spec.options.onProgress?.(this.result);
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
    const mayTryFastPath = this.matches && this.mayTryFastPath && !this.expectsRepeats;
    const fast = mayTryFastPath ? await this.tryFastPath(rows) : undefined;
    const outcomes =
      fast && !(fast instanceof Refusal)
        ? [fast]
        : await this.inParts(chunk, (part) => (this.matches && !this.lateKey ? this.upsert(part) : this.insert(part)));
    this.count(chunk, outcomes);
  }

  private count(chunk: Chunk, outcomes: readonly RowCounts[]): void {
    const { counts } = this;
    const { plan, logger, repeats } = this.setup;
    const { rows } = chunk;
    for (const { inserted, updated, isShort } of outcomes) {
      counts.inserted += inserted;
      counts.updated += updated;
      if (!isShort || !isFirstTime(this, 'short')) continue;
      logger.warn(
        `${printable(plan.target)}: a trigger, a rule or a policy has kept rows from being written as they came, so the table may differ from its source. If that is not meant, change it and write those rows again.`,
        'rowsIntercepted',
        { target: plan.target },
      );
    }
    counts.rows += rows.count;
    counts.skipped = counts.rows - counts.inserted - counts.updated;
    this.expectsNewRows = outcomes.every(({ updated }) => updated === 0);
    for (let row = 0; repeats && row < rows.count; row++) {
      const starts = plan.ids.map(({ index }) => rows.startOf(row, index));
      const key = starts.map((start) => rows.bytes.toString('latin1', start, rows.endOf(start))).join('');
      repeats.note(key, () => chunk.idsAt(row).map(show).join(' and '));
    }
  }

  private async checkRows(chunk: Chunk): Promise<void> {
    const { plan, spec } = this.setup;
    const idColumns = plan.ids.map(({ index }) => index);
    const withoutId = this.matches || !plan.table ? chunk.findWithoutId(idColumns, spec.followsChanges) : -1;
    if (withoutId >= 0) {
      const id = printable(plan.ids.map(({ field }) => field.name).join(' or '));
      const remedy: Wording = spec.followsChanges
        ? (audience) => `Declare _id as ${spelling(audience, 'any')}, which gives null a text`
        : 'Give each row a value there, filter such rows out, or leave the id out of the schema';
      const fault = `its ${id} is null or missing, so nothing would tell it from other such rows`;
      throw rowError(plan.target, chunk, withoutId, fault, remedy);
    }
    const excess = await this.statements.findExcess(chunk.rows);
    if (!excess) return;
    const { row, column } = excess;
    const fault = `its ${printable(column.field.name)} does not fit the column ${quote(column.name)}, which is ${printable(column.existing!.declared)}`;
    const remedy = `Fix the row, or run: ${retyping(plan.sql, column)}`;
    throw rowError(plan.target, chunk, chunk.rows.places[row], fault, remedy);
  }

  private async insert(rows: Rows): Promise<RowCounts> {
    const inserted = await this.statements.insert(rows);
    return { inserted, updated: 0, isShort: inserted < rows.count };
  }

  /** Assumes that no id repeats, and that new rows are followed by new rows. If not, the unique index refuses them. */
  private async tryFastPath(rows: Rows): Promise<RowCounts | Refusal | undefined> {
    const { session, statements, stageTable } = this;
    if (this.expectsNewRows) return session.attempt(() => this.insert(rows));
    if (!statements.canUpdate) return undefined;
    if (await stageTable.makeRoomFor(rows)) {
      return session.attempt(async () => {
        await stageTable.fill(rows);
        const counts = await statements.upsertStaged(stageTable, rows.count);
        return counts.updated + counts.inserted === rows.count ? counts : session.undoAttempt();
      });
    }
    return session.attempt(async () => {
      const fresh = await statements.updateKnown(rows);
      return { ...(await this.insert(fresh)), updated: rows.count - fresh.count };
    });
  }

  /** Has the outcome of writing the rows one by one. */
  private async upsert(given: Rows): Promise<RowCounts> {
    const { statements } = this;
    const matches = await statements.findMatches(given);
    this.expectsRepeats = matches.repeats.length > 0;
    const rows = given.pick(() => true);
    for (const [row, last] of matches.repeats) rows.fillFrom(last, row);
    const [matched, outdated] = [new Set(matches.matched), new Set(matches.repeats.map(([row]) => row))];
    const known = rows.pick((row) => matched.has(row) && !outdated.has(row));
    const fresh = rows.pick((row) => this.upserts && !matched.has(row) && !outdated.has(row));
    const isShort = (await statements.update(known)) < known.count && !this.setup.plan.table?.skipsEqualRows;
    const inserted = await this.insert(fresh);
    const updated = this.upserts ? rows.count - fresh.count : matched.size;
    return { ...inserted, updated, isShort: isShort || inserted.isShort };
  }

  private async addKey(): Promise<void> {
    const merged = (await this.lateKey?.add()) ?? 0;
    this.lateKey = undefined;
    this.counts.inserted -= merged;
    this.counts.updated += merged;
  }

  private inParts<Result>(chunk: Chunk, work: (rows: Rows) => Promise<Result>, isDelete = false): Promise<Result[]> {
    const { plan, spec } = this.setup;
    return inParts(this.session, chunk.rows, work, (refusal, place) =>
      writeErrorOf(refusal, { ...spec, plan, row: { chunk, place, isDelete } }),
    );
  }
}

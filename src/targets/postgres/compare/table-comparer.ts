import type { PostgresConnection } from '../../../postgres/connection.js';
import { sqlStateOf } from '../../../postgres/driver-errors.js';
import { qualified, type TableName } from '../../../postgres/names.js';
import { untilAborted } from '../../../support/abort.js';
import { ConfigError } from '../../../support/errors.js';
import { Log } from '../../../support/logger.js';
import { plural, printable } from '../../../support/text.js';
import type { ComparisonTerms, Difference, CompareOptions, RowName } from '../../comparison.js';
import type { BatchComparer, Batches } from '../../destination.js';
import { overwrites } from '../../if-exists.js';
import type { OnDelete } from '../../options.js';
import { SpoolFile } from '../../../support/spool-file.js';
import { currentRole, findRelation, mayHideRows, type Relation } from '../catalog.js';
import { findChildren } from '../children/find.js';
import { chunksOf, encodingOf, HeldChunks } from '../chunks.js';
import { Interceptions } from '../interceptions.js';
import { openTable, advisoryLock } from '../open-table.js';
import type { TableSettings } from '../options.js';
import { flatSpec, idFieldsIn, keyOf, planTable, type TableSpec, type TablePlan } from '../plan.js';
import { writeErrorOf } from '../refusals.js';
import { isTable, planExisting, sqlNameOf } from '../resolve.js';
import { Refusal, Sessions, type Session } from '../session.js';
import { TableWrite } from '../table-write.js';
import { checkIdColumn } from '../change-checks.js';
import { findDifferences, findMergedIds, findOddIds, type Found } from './differences.js';
import { keepsLacking, prepareFullComparison, stageFrame } from './frame-table.js';
import { pathsIn } from './paths.js';
import { removeOrphans, TableRepair } from './repair.js';
import { RowNames } from './row-names.js';
import { keepsFirstId, Sides } from './sides.js';

const DEADLOCK = '40P01';
const REPAIR_ATTEMPTS = 5;
const SILENT: Log = new Log(() => {});

/** Other styles print times ambiguously, and the cursor is read to its end. */
const SETTINGS = 'set local datestyle = iso; set local cursor_tuple_fraction = 1';
/** For a choice of rows. The planner cannot tell how many they are, and may compare each with each other. */
const NO_LOOPS = 'set local enable_nestloop = off';

/** More repeats than these are no accident of one read. */
const MAX_DOUBTED_REPEATS = 10_000;
const REPEAT_CHECKS = 2;

/** The ids that one read of a frame has repeated. */
interface Repeats {
  count: number;
  rows?: RowName[];
}

async function checkVisible(session: Session, relation: Relation, table: TableName, target: string): Promise<void> {
  if (!(await mayHideRows(session, relation))) return;
  const policy = `CREATE POLICY tidemark_reads ON ${sqlNameOf(relation, table)} FOR SELECT TO ${await currentRole(session)} USING (true)`;
  throw new ConfigError(
    `${printable(target)} cannot be compared, since row-level security may hide rows from the user. Connect as one with BYPASSRLS, or, if no restrictive policy applies, have its owner run: ${printable(policy)}.`,
    { reason: 'privilegeMissing', facts: { target } },
  );
}

/** Copies a frame into a temporary table, as the writer would send it, and has the server compare. */
export class TableComparer implements BatchComparer {
  private readonly logger: Log;

  constructor(
    private readonly connection: PostgresConnection,
    private readonly target: string,
    private readonly table: TableName,
    private readonly options: TableSettings,
    private readonly terms: ComparisonTerms,
  ) {
    this.logger = connection.logger.withoutRepeats();
  }

  /** The differences wait in a file, so that the caller gets them when no lock and no connection is held. */
  async *compare(
    frame: Batches,
    { only, onRows, frameFor }: CompareOptions<Batches>,
    repeats: Repeats = { count: 0 },
  ): AsyncGenerator<Difference[]> {
    const { target, options, terms } = this;
    const spec = this.specOf(frame);
    const idFields = idFieldsIn(spec);
    const encoding = encodingOf(spec, SILENT, keepsLacking(spec), this.connection);
    const ids = idFields.map((id) => frame.schema.fields.find(({ name }) => name === id)!);
    const names = new RowNames(ids, encoding.subtypes);
    const action = `compare ${printable(target)}`;
    let spool: SpoolFile | undefined;
    try {
      const { sides, children } = await new Sessions(this.connection, action, terms.signal)
        .transaction(async (session) => {
          // What is wrong with the table shows before the source is read.
          if (!only) await this.plan(session, spec, this.table, false);
          const found = await findChildren(session, spec, this.table, await findRelation(session, this.table));
          if (!only) for (const child of found) await this.plan(session, child.spec, child.name, false);
          const chunks = untilAborted(chunksOf(frame, encoding), terms.signal);
          const staged = stageFrame(session, spec, chunks, { children: found.map((child) => child.spec) });
          for await (const { rows } of staged) onRows?.(rows.count);
          // The parent is locked first, as writers do.
          const sides = new Sides(spec, await this.plan(session, spec, this.table, true), only);
          const children: Sides[] = [];
          for (const [i, child] of found.entries())
            children.push(new Sides(child.spec, await this.plan(session, child.spec, child.name, true), only, i));
          await session.run(only ? `${SETTINGS}; ${NO_LOOPS}` : SETTINGS);
          if (!only)
            await prepareFullComparison(
              session,
              sides.plan,
              children.map(({ plan }) => plan),
            );
          const odd = await findOddIds(session, sides);
          if (odd.merged + odd.unpaired > 0) await session.run(NO_LOOPS);
          repeats.count = odd.merged;
          if (odd.merged > 0 && odd.merged <= MAX_DOUBTED_REPEATS)
            repeats.rows = (await findMergedIds(session, sides)).map((row) => names.nameOf(row.key, row.ids));
          for await (const piece of findDifferences(session, sides, children, odd))
            await (spool ??= await SpoolFile.open(target, 'are compared')).add(Buffer.from(piece));
          return { sides, children };
        })
        .catch((error) => {
          throw error instanceof Refusal ? this.connection.failure(error.cause, action) : error;
        });
      if (!only) await this.warnOfRepeats(frame, repeats, frameFor);
      const skipsNew = !options.upsertDocument && options.operationType !== 'insert' && !overwrites(options.ifExists);
      const keepsDeleted = terms.followsChanges && options.onDelete === 'ignore';
      for await (const piece of spool ?? []) {
        terms.signal?.throwIfAborted();
        const differences = (JSON.parse(piece.toString()) as Found[])
          .filter(([kind]) => kind !== 'missing' || !skipsNew || idFields.length === 0)
          .map((found) => {
            const { key, idKey, id } = names.nameOf(found[1], found[2]);
            const isOrphaned = found[0] === 'extra' && found[3] !== null;
            // As extra, orphans would pass for a document that is kept on purpose.
            const kind = isOrphaned && keepsDeleted ? 'different' : found[0];
            return { key, idKey, id, kind, paths: kind === 'different' ? pathsIn(found, sides, children) : [] };
          });
        if (differences.length > 0) yield differences;
      }
    } finally {
      await spool?.close();
    }
  }

  async repair(frame: Batches, rows: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await this.repairOnce(frame, rows, onAbsent);
      } catch (error) {
        // A follower may be writing the same rows in another order.
        if (!(error instanceof Error) || sqlStateOf(error.cause) !== DEADLOCK || attempt === REPAIR_ATTEMPTS)
          throw error;
      }
    }
  }

  private async repairOnce(frame: Batches, rows: readonly RowName[], onAbsent: OnDelete): Promise<void> {
    const { target, options, logger } = this;
    const given = this.specOf(frame);
    const asAppend = { ifExists: 'append', upsertDocument: true, onProgress: undefined, onDelete: onAbsent } as const;
    const spec = { ...given, options: { ...options, ...asAppend } };
    const sessions = new Sessions(this.connection, `repair ${printable(target)}`, this.terms.signal);
    const held = new HeldChunks();
    let plan: TablePlan | undefined;
    try {
      await sessions.transaction(async (session) => {
        const chunks = chunksOf(frame, encodingOf(given, logger, keepsLacking(given), this.connection));
        await held.fill(
          stageFrame(session, given, untilAborted(chunks, this.terms.signal), { isNumbered: true }),
          target,
        );
        const open = (await openTable(session, spec, this.table))!;
        plan = open.plan;
        if (given.followsChanges) checkIdColumn(given, plan);
        await checkVisible(session, open.relation, this.table, target);
        const { isUnique } = keyOf(plan);
        const addsRows = plan.ids.length === 0 || (options.operationType === 'insert' && !isUnique);
        // Before any row is locked, as writers do.
        if (plan.ids.length === 0 || !isUnique) await advisoryLock(session, 'rows', plan.sql);
        await session.run(`${SETTINGS}; ${NO_LOOPS}`);
        const sides = new Sides(given, plan, rows);
        const repair = new TableRepair(session, sides, addsRows, new Interceptions(session, plan, logger));
        await repair.removeAbsent(onAbsent);
        if (!isUnique) await repair.removeSurplus(onAbsent);
        for (const [i, child] of (plan.children ?? []).entries()) {
          await removeOrphans(session, sides, new Sides(child.spec, child.plan, rows, i));
        }
        const places = await repair.placesToWrite();
        await session.run('set local enable_nestloop = on');
        const operationType = addsRows ? 'insert' : options.operationType === 'replace' ? 'replace' : 'update';
        const setup = {
          spec: { ...spec, options: { ...spec.options, operationType } },
          plan,
          logger,
          reread: frame.reread,
        } as const;
        await new TableWrite(session, { ...setup, updatesId: !keepsFirstId(given, plan) }).run([], held.at(places));
      });
    } catch (error) {
      throw error instanceof Refusal ? writeErrorOf(error, { ...given, plan }) : error;
    } finally {
      await held.close();
    }
  }

  /** A read can meet a document twice if it is deleted and inserted again, so a repeat counts only if it comes again. */
  private async warnOfRepeats(
    frame: Batches,
    found: Repeats,
    frameFor: CompareOptions<Batches>['frameFor'],
  ): Promise<void> {
    let repeats = found;
    for (let read = 0; read < REPEAT_CHECKS && repeats.rows; read++) {
      const only = repeats.rows;
      const keys = only.flatMap(({ idKey }) => idKey ?? []);
      const few = keys.length === only.length ? await frameFor?.(keys) : undefined;
      repeats = { count: 0 };
      for await (const differences of this.compare(few ?? frame, { only }, repeats)) void differences;
    }
    const { target } = this;
    const { count } = repeats;
    if (count === 0) return;
    const message = `${printable(target)}: the source repeats ${plural(count, 'id')}, and the table keeps one row for each. Name fields in idFieldList that keep the rows apart, if it is to have them all.`;
    this.logger.warn(message, 'rowsMerged', { target, count });
  }

  private specOf({ schema }: Batches): TableSpec {
    return flatSpec({ target: this.target, schema, options: this.options, followsChanges: this.terms.followsChanges });
  }

  /** If it `locks`, as any query does, the table keeps its shape until the transaction ends. */
  private async plan(session: Session, spec: TableSpec, table: TableName, locks: boolean): Promise<TablePlan> {
    const { target } = spec;
    for (;;) {
      const relation = await findRelation(session, table);
      if (!relation) return planTable(spec, qualified(table), undefined);
      if (!isTable(relation))
        throw new ConfigError(`${printable(target)} is no table. Name the table that was written.`);
      const sql = sqlNameOf(relation, table);
      if (!relation.privileges.includes('SELECT')) {
        const grant = `GRANT SELECT ON ${sql} TO ${await currentRole(session)}`;
        throw new ConfigError(
          `${printable(target)}: the user may not read it. Have its owner run: ${printable(grant)}.`,
          { reason: 'privilegeMissing', facts: { target } },
        );
      }
      if (locks) await session.run(`lock table ${sql} in access share mode`);
      if (locks && (await findRelation(session, table))?.oid !== relation.oid) continue;
      // Reading a policy locks its table. The rollback releases that lock before the source is read.
      await session.run('savepoint looking');
      await checkVisible(session, relation, table, target);
      const plan = await planExisting(session, spec, table, relation);
      await session.run('rollback to looking; release looking');
      return plan;
    }
  }
}

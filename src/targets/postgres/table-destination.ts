import type { PostgresConnection } from '../../postgres/connection.js';
import { sqlStateOf } from '../../postgres/driver-errors.js';
import { NAME_BYTES, parseTableName, qualified, type TableName } from '../../postgres/names.js';
import type { Schema } from '../../schema/schema.js';
import { untilAborted } from '../../support/abort.js';
import type { Facts } from '../../support/errors.js';
import { Log } from '../../support/logger.js';
import { printable, quote } from '../../support/text.js';
import { isTransient } from '../../support/transient.js';
import { substituteFor } from '../../support/unique-names.js';
import { repairCall } from '../../support/wording.js';
import { rulesUnder, type ComparisonTerms } from '../comparison.js';
import type {
  Applied,
  Changes,
  Destination,
  FormerFields,
  Load,
  TargetState,
  Write,
  WritePlan,
} from '../destination.js';
import type { Obstacle, PendingField } from '../evolution.js';
import { mayHoldText } from '../id-types.js';
import { overwrites } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import type { Inspect } from '../witness.js';
import { databaseIdentity, findRelation, type Relation } from './catalog.js';
import { checkIdColumn, checkSourceIds } from './change-checks.js';
import { renamings } from './changed-options.js';
import { checkLeftBehind, findChildren, wantedChildName } from './children/find.js';
import { chunksOf, encodingOf, type Chunk } from './chunks.js';
import { clearFields } from './clear-fields.js';
import { isTooLong } from './column-names.js';
import { TableComparer } from './compare/table-comparer.js';
import { evolveAll, type Mode, type Outcome } from './evolve/evolve-all.js';
import { inspectTable } from './inspect.js';
import { openTable } from './open-table.js';
import { parseTableOptions, type TableSettings } from './options.js';
import {
  allColumns,
  flatSpec,
  foldsText,
  keyOf,
  type ChildPlan,
  type PlannedColumn,
  type TablePlan,
  type TableSpec,
} from './plan.js';
import { writeErrorOf } from './refusals.js';
import { encodeDeletes } from './removals.js';
import { checkRequired, describeUnlogged, isTable, planChecked, sqlNameOf } from './resolve.js';
import { Refusal, Sessions, type Session } from './session.js';
import { TableWrite } from './table-write.js';

interface TableState extends TargetState {
  readonly relation: Relation | undefined;
}

const MERGE_REMEDY =
  'Name fields in idFieldList that keep the rows apart, or leave the id out of the frame and write to a table without that key.';

/** A table of PostgreSQL. Each write is one transaction. */
export class TableDestination implements Destination<WriteResult, TableState> {
  readonly capabilities = { mergesById: true, deletes: 'first', widens: true } as const;
  readonly rules: TableSettings;
  readonly log: Log;
  readonly #connection: PostgresConnection;
  readonly #table: TableName;
  readonly #isRenamed: boolean;
  readonly #sessions: Sessions;
  #database: string | undefined;

  constructor(
    connection: PostgresConnection,
    readonly name: string,
    options: unknown,
  ) {
    const { schema, table } = parseTableName(name, 'DBWriter');
    const fitted = (part: string): string => (isTooLong(part) ? substituteFor(part, part) : part);
    this.#table = { schema: schema && fitted(schema), table: fitted(table) };
    this.#isRenamed = this.#table.schema !== schema || this.#table.table !== table;
    this.#connection = connection;
    this.rules = parseTableOptions(options);
    this.log = connection.logger;
    this.#sessions = new Sessions(connection, `write to ${printable(name)}`, this.rules.signal);
  }

  get emptyResult(): WriteResult {
    return { rows: 0, inserted: 0, updated: 0, skipped: 0 };
  }

  async describe(): Promise<TableState> {
    const relation = await this.#sessions.look(async (session) => {
      this.#database ??= (await databaseIdentity(session)) ?? this.#connection.place;
      return findRelation(session, this.#table);
    });
    return {
      name: this.name,
      place: this.#connection.place,
      identity: relation && this.#identityOf(relation),
      relation,
      hasRows: async () => relation !== undefined && this.#mayHaveRows(relation),
      isKnownEmpty: async () => relation !== undefined && !(await this.#mayHaveRows(relation)),
    };
  }

  async check(write: WritePlan, followsChanges: boolean): Promise<{ exists: boolean }> {
    const { ifExists, operationType, upsertDocument } = this.rules;
    const table = this.#table;
    const spec = this.#specOf(write, followsChanges);
    const plan = await this.#sessions.look(async (session): Promise<TablePlan> => {
      const relation = await findRelation(session, table);
      const parent = await planChecked(session, spec, table, relation);
      const found = await findChildren(session, spec, table, relation);
      // Another writer may have made all of them since the first look.
      if (!relation && found.length > 0 && !(await findRelation(session, table)))
        await checkLeftBehind(session, spec, found);
      const children: ChildPlan[] = [];
      for (const child of found) {
        const own = await planChecked(session, child.spec, child.name, child.relation);
        if (!child.isFormer) checkRequired(own);
        children.push({ spec: child.spec, plan: own, isFormer: child.isFormer, beganEmpty: false });
      }
      return { ...parent, children };
    });
    if (followsChanges) checkIdColumn(spec, plan);
    // An update may be meant only for rows that exist.
    if (overwrites(ifExists) || operationType === 'insert' || (operationType === 'replace' && upsertDocument))
      checkRequired(plan);
    this.#warnOfNames(write, spec, plan);
    return { exists: plan.table !== undefined };
  }

  checkChanges(write: WritePlan): void {
    checkSourceIds(this.#specOf(write, true), write.source?.collation !== undefined);
  }

  async load(load: Load): Promise<WriteResult> {
    return (await this.#write(load, this.#specOf(load, false), [])).result;
  }

  async applyChanges(changes: Changes, state: TableState): Promise<Applied<WriteResult, TableState>> {
    const write = { ...changes, log: changes.logOnce };
    const deletes = changes.deletes ? await encodeDeletes(changes.deletes, this.name, write.log, this.#connection) : [];
    const { result, relation, plan } = await this.#write(write, this.#specOf(write, true), deletes, state.relation);
    // The earlier identity is kept, so that the next window notices a table that was replaced meanwhile.
    const identity = result.rows > 0 ? (state.identity ?? this.#identityOf(relation!)) : undefined;
    const inspectLater = this.#inspector.bind(this, plan!);
    return { result, identity, inspect: inspectLater({ relation }), inspectLater };
  }

  async pendingFields(from: Schema, to: Schema): Promise<PendingField[]> {
    const outcomes = await this.#sessions.look((session) => this.#evolve(session, from, to, 'plan'));
    return outcomes.map(({ field, obstacle }) => ({ field, obstacle }));
  }

  async evolve(from: Schema, to: Schema): Promise<Obstacle[]> {
    const outcomes = await this.#sessions.transaction((session) => this.#evolve(session, from, to, 'evolve'));
    const changed = outcomes.flatMap(({ column, obstacle }) => (column && !obstacle ? [column] : []));
    this.#warnOfColumns({ logOnce: this.log }, changed);
    return outcomes.flatMap(({ obstacle }) => obstacle ?? []);
  }

  async widen(schema: Schema): Promise<void> {
    await this.#sessions.transaction((session) => this.#evolve(session, schema, schema, 'widen'));
  }

  clearFields(schema: Schema, fields: FormerFields): Promise<string[]> {
    const spec = this.#specOf({ schema }, false);
    return this.#sessions
      .transaction((session) => clearFields(session, spec, this.#table, fields))
      .catch((error) => {
        throw error instanceof Refusal ? writeErrorOf(error, { ...spec, plan: undefined }) : error;
      });
  }

  comparer(terms: ComparisonTerms): TableComparer {
    return new TableComparer(this.#connection, this.name, this.#table, rulesUnder(this.rules, terms), terms);
  }

  /** `seen` is the table, if this write has looked it up already. */
  async #write(
    write: Write,
    spec: TableSpec,
    deletes: readonly Chunk[],
    seen?: Relation,
  ): Promise<{ result: WriteResult; relation?: Relation; plan?: TablePlan }> {
    const { log, repeats } = write;
    const marksLacking = !spec.followsChanges && this.rules.operationType === 'update';
    const encoding = encodingOf(spec, log, marksLacking, this.#connection);
    let plan: TablePlan | undefined;
    const outcome = await this.#sessions
      .transaction(async (session) => {
        const open = await openTable(session, spec, this.#table, seen);
        if (!open) return { result: this.emptyResult };
        plan = open.plan;
        if (spec.followsChanges) checkIdColumn(spec, plan);
        this.#warnOfNames(write, spec, plan);
        await this.#warnOfChildren(session, write, plan);
        this.#warnOfTable(write, plan);
        const writing = new TableWrite(session, { spec, plan, logger: log, repeats, reread: write.reread });
        await writing.run(deletes, untilAborted(chunksOf(write.batches, encoding), this.rules.signal));
        return { result: writing.result, relation: open.relation };
      })
      .catch((error) => {
        throw error instanceof Refusal ? writeErrorOf(error, { ...spec, plan }) : error;
      });
    if (plan && outcome.result.updated > 0) this.#warnOfMerges(write, plan);
    return { ...outcome, plan };
  }

  #evolve(session: Session, from: Schema, to: Schema, mode: Mode): Promise<Outcome[]> {
    const [earlier, later] = [from, to].map((schema) => this.#specOf({ schema }, false));
    return evolveAll(session, earlier, later, this.#table, mode);
  }

  #inspector(plan: TablePlan, { relation }: Pick<TableState, 'relation'>): Inspect | undefined {
    if (!relation || !isTable(relation) || !relation.privileges.includes('SELECT')) return undefined;
    return async (witness, ids) => {
      const [chunk] = await encodeDeletes(ids, this.name, new Log(() => {}), this.#connection);
      // An id that PostgreSQL cannot hold has been left out, and the stamps would be those of other ids.
      const rows = chunk?.rows.count === ids.numRows ? chunk.rows : undefined;
      return this.#sessions
        .look((session) => inspectTable(session, plan, relation, witness, rows))
        .catch((error) => (sqlStateOf(error.cause) && !isTransient(error) ? {} : Promise.reject(error)));
    };
  }

  /** True where the user may not look. */
  async #mayHaveRows(relation: Relation): Promise<boolean> {
    if (!isTable(relation) || !relation.privileges.includes('SELECT')) return true;
    const query = `select from ${sqlNameOf(relation, this.#table)} limit 1`;
    return (await this.#sessions.look((session) => session.rows(query))).length > 0;
  }

  #specOf({ schema }: Pick<WritePlan, 'schema'>, followsChanges: boolean): TableSpec {
    return flatSpec({ target: this.name, schema, options: this.rules, followsChanges });
  }

  #identityOf({ oid }: Relation): string {
    return `${this.#database}/${oid}`;
  }

  #warn({ logOnce }: Pick<WritePlan, 'logOnce'>, reason: string, fact: string, facts?: Facts): void {
    logOnce.warn(`${printable(this.name)}: ${fact}.`, reason, { target: this.name, ...facts });
  }

  #warnOfNames(write: WritePlan, spec: TableSpec, plan: TablePlan): void {
    if (this.#isRenamed) {
      const table = qualified(this.#table);
      const fact = `the table is ${printable(table)}, since a name has at most ${NAME_BYTES} bytes`;
      this.#warn(write, 'nameSubstituted', fact, { table });
    }
    const tables = [{ spec, plan }, ...(plan.children ?? [])];
    for (const {
      spec: { claim },
      plan: own,
    } of tables) {
      this.#warnOfColumns(write, allColumns(own));
      if (!claim || own.table || claim.name === wantedChildName(claim, this.rules)) continue;
      const fact = `the array ${quote(claim.path)} goes into the table ${quote(claim.name)}, since its own name is too long or another array's`;
      this.#warn(write, 'nameSubstituted', fact, { field: claim.path, table: claim.name });
    }
    const statements = tables.flatMap((each) => renamings(each.spec, each.plan));
    if (statements.length === 0) return;
    const fact = `names is "${this.rules.names}", and what exists keeps the names that it was made with. Set names as it was, or run: ${printable(statements.join('; '))}`;
    this.#warn(write, 'namesChanged', fact);
  }

  async #warnOfChildren(session: Session, write: Write, { sql, table, children = [] }: TablePlan): Promise<void> {
    for (const { plan } of children)
      if (plan.table?.unlogged.length && write.savesMark)
        this.#warn(write, 'unloggedTable', `of its child ${quote(plan.target)}, ${describeUnlogged(plan)}`);
    const added = children.filter(({ plan }) => table && !plan.table).map(({ plan }) => plan.target);
    if (added.length === 0 || this.rules.operationType === 'insert') return;
    if ((await session.rows(`select from ${sql} limit 1`)).length === 0) return;
    write.logOnce.warn(
      (audience) =>
        `${printable(this.name)}: the rows that it already has have no children in ${printable(added.join(' and '))}, which had to be made. If they should, run ${repairCall(audience)}.`,
      'childTableMade',
      { target: this.name, tables: added },
    );
  }

  #warnOfColumns(write: Pick<WritePlan, 'logOnce'>, columns: readonly PlannedColumn[]): void {
    for (const { field, name, substituted } of columns) {
      if (!substituted) continue;
      const fact = `the field ${quote(field.name)} goes into the column ${quote(name)}, since ${substituted}`;
      this.#warn(write, 'nameSubstituted', fact, { field: field.name, column: name });
    }
  }

  #warnOfTable(write: Write, plan: TablePlan): void {
    const { sql, ids, table } = plan;
    if (table?.unlogged.length && write.savesMark) this.#warn(write, 'unloggedTable', describeUnlogged(plan));
    if (ids.length === 0 || this.rules.operationType === 'insert' || table?.hasChildTables || keyOf(plan).isIndexed)
      return;
    const index = `CREATE UNIQUE INDEX ON ${sql} (${ids.map((id) => id.sql).join(', ')})`;
    const fact = `its id has no index, so each write reads the whole table. Run: ${printable(index)}`;
    this.#warn(write, 'indexMissing', fact);
  }

  #warnOfMerges(write: Write, { ids }: TablePlan): void {
    write.repeats?.noteMatched(MERGE_REMEDY);
    const folding = ids.find((id) => foldsText(id) && mayHoldText(write.schema, [id.field.name]));
    if (!folding) return;
    const fact = `the column ${quote(folding.name)} holds different texts equal, so rows may have merged that the source holds apart`;
    this.#warn(write, 'rowsMerged', fact, { column: folding.name });
  }
}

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
import type { ComparisonTerms } from '../comparison.js';
import type { Applied, Changes, Destination, Load, TargetState, Write, WritePlan } from '../destination.js';
import type { Obstacle, PendingField } from '../evolution.js';
import { mayHoldText } from '../id-types.js';
import { overwrites } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import type { Inspect } from '../witness.js';
import { databaseIdentity, findRelation, type Relation } from './catalog.js';
import { checkIdColumn, checkSourceIds } from './change-checks.js';
import { chunksOf, encodingOf, type Chunk } from './chunks.js';
import { isTooLong } from './column-names.js';
import { TableComparer } from './compare/table-comparer.js';
import { evolveTable } from './evolve/evolve-table.js';
import { isOwnNumber, planEvolution } from './evolve/steps.js';
import { inspectTable } from './inspect.js';
import { openTable } from './open-table.js';
import { parseTableOptions, type TableSettings } from './options.js';
import { allColumns, foldsText, keyOf, type PlannedColumn, type TablePlan, type TableSpec } from './plan.js';
import { writeErrorOf } from './refusals.js';
import { encodeDeletes } from './removals.js';
import {
  checkOwner,
  checkRelation,
  checkRequired,
  describeUnlogged,
  isTable,
  planExisting,
  planMissing,
  sqlNameOf,
} from './resolve.js';
import { Refusal, Sessions } from './session.js';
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
    const plan = await this.#sessions.look(async (session) => {
      const relation = await findRelation(session, table);
      if (!relation) return (await planMissing(session, spec, table)).plan;
      await checkRelation(session, spec, table, relation);
      const existing = await planExisting(session, spec, table, relation);
      checkOwner(existing, relation);
      return existing;
    });
    if (followsChanges) checkIdColumn(spec, plan);
    // An update may be meant only for rows that exist.
    if (overwrites(ifExists) || operationType === 'insert' || (operationType === 'replace' && upsertDocument))
      checkRequired(plan);
    this.#warnOfNames(write, plan);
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

  async pendingFields(from: Schema, schema: Schema): Promise<PendingField[]> {
    const spec = this.#specOf({ schema }, false);
    const evolution = await this.#sessions.look((session) => planEvolution(session, spec, this.#table, from));
    return (evolution?.steps ?? []).map(({ column, obstacle }) => ({ field: column.field.name, obstacle }));
  }

  async evolve(from: Schema, schema: Schema): Promise<Obstacle[]> {
    const spec = this.#specOf({ schema }, false);
    const steps = await this.#sessions.transaction((session) =>
      evolveTable(session, this.name, () => planEvolution(session, spec, this.#table, from)),
    );
    const changed = steps.filter(({ obstacle }) => !obstacle).map(({ column }) => column);
    this.#warnOfColumns({ logOnce: this.log }, changed);
    return steps.flatMap(({ obstacle }) => obstacle ?? []);
  }

  async widen(schema: Schema): Promise<void> {
    const spec = this.#specOf({ schema }, false);
    await this.#sessions.transaction((session) =>
      evolveTable(session, this.name, () => planEvolution(session, spec, this.#table, schema, isOwnNumber)),
    );
  }

  comparer(terms: ComparisonTerms): TableComparer {
    return new TableComparer(this.#connection, this.name, this.#table, this.rules, terms);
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
        this.#warnOfNames(write, plan);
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
    return { target: this.name, schema, options: this.rules, followsChanges };
  }

  #identityOf({ oid }: Relation): string {
    return `${this.#database}/${oid}`;
  }

  #warn({ logOnce }: Pick<WritePlan, 'logOnce'>, reason: string, fact: string, facts?: Facts): void {
    logOnce.warn(`${printable(this.name)}: ${fact}.`, reason, { target: this.name, ...facts });
  }

  #warnOfNames(write: WritePlan, plan: TablePlan): void {
    if (this.#isRenamed) {
      const table = qualified(this.#table);
      const fact = `the table is ${printable(table)}, since a name has at most ${NAME_BYTES} bytes`;
      this.#warn(write, 'nameSubstituted', fact, { table });
    }
    this.#warnOfColumns(write, allColumns(plan));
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

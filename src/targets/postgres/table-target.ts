import type { DataFrame } from '../../batch/data-frame.js';
import { markIsAtStake } from '../../block/scope.js';
import { describeCollection } from '../../mongodb/catalog.js';
import type { PostgresConnection } from '../../postgres/connection.js';
import { NAME_BYTES, parseTableName, qualified, type TableName } from '../../postgres/names.js';
import type { Schema } from '../../schema/schema.js';
import { untilAborted } from '../../support/abort.js';
import type { Log } from '../../support/logger.js';
import { printable, quote } from '../../support/text.js';
import { beginChangeWrite, type TargetFacts } from '../change-write.js';
import type { Comparer, ComparisonTerms } from '../comparison.js';
import { mayHoldText } from '../id-risks.js';
import { checkIfExists, overwrites, warnIfOnlyWindow } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import { originOf, refuseMissingSource } from '../origin.js';
import { repeatWatchFor, WindowIdRisks, type RepeatWatch } from '../repeat-watch.js';
import type { ReadFrom, Target } from '../target.js';
import { warningOnce } from '../warning-once.js';
import { databaseIdentity, findRelation, type Relation } from './catalog.js';
import { chunksOf, HeldChunks, type Chunk, type Encoding } from './chunks.js';
import { isTooLong, substituteFor } from './column-names.js';
import { TableComparer } from './compare/table-comparer.js';
import { openTable } from './open-table.js';
import { parseTableOptions, type TableSettings } from './options.js';
import { allColumns, foldsText, idFieldsIn, keyOf, type Purpose, type TablePlan } from './plan.js';
import { writeErrorOf } from './refusals.js';
import { encodeDeletes } from './removals.js';
import { checkOwner, checkRelation, checkRequired, isTable, planExisting, planMissing, sqlNameOf } from './resolve.js';
import { Refusal, Sessions } from './session.js';
import { TableWrite } from './table-write.js';
import { checkFollower, checkFollowing } from './window-checks.js';

/** What one transaction is to write. */
interface Load {
  readonly frame: DataFrame;
  readonly purpose: Purpose;
  readonly deletes: readonly Chunk[];
  readonly chunks: AsyncIterable<Chunk>;
  /** The table, if this write has looked it up already. */
  readonly seen?: Relation;
  /** Asks the source what it has to, once it is known that the frame will be read. */
  begin(): Promise<RepeatWatch | undefined>;
}

const MERGE_REMEDY =
  'Name fields in idFieldList that keep the rows apart, or leave the id out of the frame and write to a table without that key.';

/** A table of PostgreSQL. Each write is one transaction. */
export class TableTarget implements Target<WriteResult> {
  readonly #connection: PostgresConnection;
  readonly #options: TableSettings;
  readonly #table: TableName;
  readonly #isRenamed: boolean;
  readonly #sessions: Sessions;
  readonly #once: Log;
  readonly #idRisks = new WindowIdRisks();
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
    this.#options = parseTableOptions(options);
    this.#sessions = new Sessions(connection, `write to ${printable(name)}`, this.#options.signal);
    this.#once = warningOnce(connection.logger);
  }

  async check(schema: Schema, from?: ReadFrom, followsChanges: boolean = false): Promise<{ exists: boolean }> {
    const [table, { ifExists, operationType, upsertDocument }] = [this.#table, this.#options];
    const purpose = this.#purpose(schema, followsChanges);
    if (followsChanges) {
      const source = from && (await describeCollection(from.source.connection, from.source.collection));
      checkFollowing(purpose, source?.options?.collation);
    }
    const plan = await this.#sessions.look(async (session) => {
      const relation = await findRelation(session, table);
      if (!relation) return (await planMissing(session, purpose, table)).plan;
      if (ifExists === 'ignore') return undefined;
      await checkRelation(session, purpose, table, relation);
      const existing = await planExisting(session, purpose, table, relation);
      checkOwner(existing, relation);
      return existing;
    });
    if (!plan) return { exists: true };
    if (followsChanges) checkFollower(purpose, plan);
    // An update may be meant for rows that exist.
    if (overwrites(ifExists) || operationType === 'insert' || (operationType === 'replace' && upsertDocument))
      checkRequired(plan);
    if (from && overwrites(ifExists)) await refuseMissingSource(from, this.name);
    this.#warnOfNames(plan);
    return { exists: plan.table !== undefined };
  }

  async describe(): Promise<TargetFacts> {
    return this.#factsOf(await this.#find());
  }

  #find(): Promise<Relation | undefined> {
    return this.#sessions.look(async (session) => {
      this.#database ??= (await databaseIdentity(session)) ?? this.#connection.place;
      return findRelation(session, this.#table);
    });
  }

  #factsOf(relation: Relation | undefined): TargetFacts {
    const [sessions, table] = [this.#sessions, this.#table];
    const isReadable = relation !== undefined && isTable(relation) && relation.privileges.includes('SELECT');
    const hasRows = async (): Promise<boolean> =>
      !isReadable ||
      sessions.look(
        async (session) => (await session.rows(`select from ${sqlNameOf(relation, table)} limit 1`)).length > 0,
      );
    return {
      name: this.name,
      place: this.#connection.place,
      identity: relation && this.#identityOf(relation),
      hasRows: async () => relation !== undefined && hasRows(),
      isKnownEmpty: async () => !(await hasRows()),
    };
  }

  async write(frame: DataFrame): Promise<WriteResult> {
    this.#options.signal?.throwIfAborted();
    return frame.changes ? this.#writeWindow(frame) : this.#write(frame);
  }

  comparer(terms: ComparisonTerms): Comparer {
    return new TableComparer(this.#connection, this.name, this.#table, this.#options, terms);
  }

  async #write(frame: DataFrame): Promise<WriteResult> {
    const [{ name: target }, { ifExists, operationType }, { logger }] = [this, this.#options, this.#connection];
    const purpose = this.#purpose(frame.schema, false);
    checkIfExists(ifExists, frame, target);
    const encoding = { ...this.#encoding(purpose, logger), marksLacking: operationType === 'update' };
    const { provenance } = frame;
    const isOverwrite = overwrites(ifExists);
    // Before the table is locked, which would keep its readers waiting.
    if (provenance && isOverwrite) await refuseMissingSource(provenance, target);
    async function* chunks(): AsyncGenerator<Chunk> {
      let isEmpty = true;
      for await (const chunk of chunksOf(frame, encoding)) {
        isEmpty = false;
        yield chunk;
      }
      // The source may have been dropped since the check above.
      if (provenance && isOverwrite && isEmpty) await refuseMissingSource(provenance, target);
    }
    const begin = async (): Promise<RepeatWatch | undefined> => {
      if (isOverwrite) warnIfOnlyWindow(frame, target, logger);
      if (!provenance || operationType === 'insert' || encoding.idFields.length === 0) return undefined;
      return repeatWatchFor(frame, await originOf(provenance), encoding.idFields, isOverwrite);
    };
    return (await this.#load({ frame, purpose, deletes: [], chunks: chunks(), begin }, logger)).result;
  }

  async #writeWindow(frame: DataFrame): Promise<WriteResult> {
    const [options, logger] = [this.#options, this.#once];
    const purpose = this.#purpose(frame.schema, true);
    checkFollowing(purpose, frame.changes!.window.facts.collation);
    const seen = await this.#find();
    const facts = this.#factsOf(seen);
    const change = (await beginChangeWrite(frame, options, facts))!;
    const encoding = this.#encoding(purpose, logger);
    const watch = await this.#idRisks.watch(frame, (origin) => repeatWatchFor(frame, origin, ['_id'], false));
    const held = new HeldChunks();
    try {
      let chunks: AsyncIterable<Chunk> = chunksOf(frame, encoding);
      let deletes: Chunk[] = [];
      if (change.mayDelete) {
        // The deletes are known only after the rows, and go before them. No transaction is open meanwhile.
        await held.fill(untilAborted(chunksOf(frame, encoding), options.signal), this.name);
        const ids = await change.deletes();
        chunks = held;
        if (options.onDelete !== 'ignore') deletes = await encodeDeletes(ids, encoding);
      }
      const { result, relation } = await this.#load(
        { frame, purpose, deletes, chunks, seen, begin: async () => watch },
        logger,
      );
      // If the table was replaced in between, the next window is to notice.
      if (result.rows > 0) change.noteFilled(facts.identity ?? this.#identityOf(relation!));
      else if (result.deleted) await change.noteShrunk();
      return result;
    } finally {
      await held.close();
    }
  }

  async #load(load: Load, logger: Log): Promise<{ result: WriteResult; relation?: Relation }> {
    const { frame, purpose, deletes } = load;
    let plan: TablePlan | undefined;
    let watch: RepeatWatch | undefined;
    async function* chunks(): AsyncGenerator<Chunk> {
      yield* load.chunks;
    }
    const outcome = await this.#sessions
      .transaction(async (session) => {
        const open = await openTable(session, purpose, this.#table, load.seen);
        if (!open) return { result: { rows: 0, inserted: 0, updated: 0, skipped: 0 } };
        plan = open.plan;
        if (purpose.followsChanges) checkFollower(purpose, plan);
        this.#warnOfNames(plan);
        this.#warnOfTable(plan, frame);
        watch = await load.begin();
        const write = new TableWrite(session, { purpose, plan, logger, watch });
        await write.run(deletes, untilAborted(chunks(), this.#options.signal));
        return { result: write.result, relation: open.relation };
      })
      .catch((error) => {
        throw error instanceof Refusal ? writeErrorOf(error, { ...purpose, plan }) : error;
      });
    if (plan && outcome.result.updated > 0) await this.#warnOfMerges(plan, purpose, watch, logger);
    return outcome;
  }

  #purpose(schema: Schema, followsChanges: boolean): Purpose {
    return { target: this.name, schema, options: this.#options, followsChanges };
  }

  #encoding(purpose: Purpose, logger: Log): Encoding {
    const { target, schema, options } = purpose;
    return { target, schema, logger, idFields: idFieldsIn(purpose), onUnstorable: options.onUnstorable };
  }

  #identityOf({ oid }: Relation): string {
    return `${this.#database}/${oid}`;
  }

  #warn(fact: string): void {
    this.#once.warn(`${printable(this.name)}: ${fact}.`);
  }

  #warnOfNames(plan: TablePlan): void {
    if (this.#isRenamed)
      this.#warn(`the table is ${printable(qualified(this.#table))}, since a name has at most ${NAME_BYTES} bytes`);
    for (const { field, name, substituted } of allColumns(plan))
      if (substituted)
        this.#warn(`the field ${quote(field.name)} goes into the column ${quote(name)}, since ${substituted}`);
  }

  #warnOfTable(plan: TablePlan, frame: DataFrame): void {
    const { sql, ids, table } = plan;
    if (table?.isUnlogged && markIsAtStake(frame.origin))
      this.#warn(
        `it is unlogged, so a crash empties it while the mark stays. Run: ALTER TABLE ${printable(sql)} SET LOGGED`,
      );
    if (ids.length === 0 || this.#options.operationType === 'insert' || table?.hasHeirs || keyOf(plan).isIndexed)
      return;
    const index = `CREATE UNIQUE INDEX ON ${sql} (${ids.map((id) => id.sql).join(', ')})`;
    this.#warn(`its id has no index, so each write reads the whole table. Run: ${printable(index)}`);
  }

  async #warnOfMerges(
    { ids }: TablePlan,
    { schema }: Purpose,
    watch: RepeatWatch | undefined,
    logger: Log,
  ): Promise<void> {
    const folding = ids.find((id) => foldsText(id) && mayHoldText(schema, [id.field.name]));
    if (folding)
      this.#warn(
        `the column ${quote(folding.name)} holds different texts equal, so rows may have merged that the source holds apart`,
      );
    if (watch) watch.hasMatched = true;
    const fault = await watch?.fault();
    if (fault) logger.warn(`${printable(this.name)}: ${fault}. ${MERGE_REMEDY}`);
  }
}

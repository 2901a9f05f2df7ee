import { ReadPreference, type Document } from 'mongodb';
import { describeCollection, type CollectionInfo } from '../../mongodb/catalog.js';
import { isCollectionName, type Connection } from '../../mongodb/connection.js';
import { ServerCode, serverCodeOf } from '../../mongodb/driver-errors.js';
import { Source } from '../../mongodb/source.js';
import type { Schema } from '../../schema/schema.js';
import { ConfigError, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { ownedBy } from '../../support/options.js';
import { printable, show } from '../../support/text.js';
import { rulesUnder, type ComparisonTerms } from '../comparison.js';
import type {
  Applied,
  BatchComparer,
  Changes,
  Destination,
  FormerFields,
  Load,
  TargetState,
  WritePlan,
} from '../destination.js';
import { overwrites } from '../if-exists.js';
import { DELETED_AT, type WriteResult } from '../options.js';
import type { Inspect } from '../witness.js';
import { applyChanges } from './apply-changes.js';
import { checkFollower } from './change-checks.js';
import { clearFields } from './clear-fields.js';
import { CollectionComparer } from './compare/comparer.js';
import { copyIndexes } from './indexes/copy.js';
import { inspectCollection } from './inspect.js';
import { load } from './load.js';
import { checkIdFields, matchingFor, warnIfIdBecameText } from './matching.js';
import { parseWriteOptions, type WriteSettings } from './options.js';
import { requireAcknowledgement } from './overwrite.js';
import { checkPrivileges } from './privileges.js';
import { hasNoUniqueIndex } from './request-tuner.js';
import { resolveWriteConcern } from './write-concern.js';
import { WriteSession } from './write-session.js';

interface CollectionState extends TargetState {
  readonly existing: CollectionInfo | undefined;
}

/** A collection. The schema decides each BSON type. */
export class CollectionDestination implements Destination<WriteResult, CollectionState> {
  readonly capabilities = { mergesById: true, deletes: 'first' } as const;
  readonly emptyResult = { rows: 0, inserted: 0, updated: 0, skipped: 0 };
  readonly rules: WriteSettings;
  readonly log: Log;
  private readonly stored: Source;
  /** Tells the kind of deployment, and is asked for once. */
  private hello: Document | undefined;
  /** The identity of the collection that a window has given its indexes. */
  private indexed: string | undefined;

  constructor(
    private readonly connection: Connection,
    readonly name: string,
    options: unknown,
  ) {
    if (!isCollectionName.test(name))
      throw new ConfigError(ownedBy('DBWriter', `target must be ${isCollectionName.expected}, not ${show(name)}.`));
    this.rules = parseWriteOptions(options);
    this.log = connection.logger;
    this.stored = this.onPrimary(this.rules.signal);
  }

  async describe(): Promise<CollectionState> {
    const { connection, name, stored } = this;
    const place = await connection.use('connect to MongoDB', async ({ client, db }) => {
      const { srvHost, hosts } = client.options;
      return `${srvHost ?? hosts.map(String).sort()}/${db.databaseName}`;
    });
    const existing = await describeCollection(connection, name);
    const hasRows = async (): Promise<boolean> =>
      (await stored.first({ filter: {}, projection: { _id: 1 } })) !== undefined;
    return {
      name,
      place,
      existing,
      // A user who may list only names sees no UUID.
      identity: existing && String(existing.info?.uuid ?? `${place}.${name}`),
      hasRows,
      isKnownEmpty: () =>
        hasRows().then(
          (has) => !has,
          // A user who may only write.
          (error) => (serverCodeOf(error) === ServerCode.Unauthorized ? false : Promise.reject(error)),
        ),
      // The order matters only where two ids can clash: by a collation or in a unique index.
      mayDeleteLast: async () =>
        !existing ||
        this.rules.onDelete === 'ignore' ||
        (existing.options !== undefined && !existing.options.collation && hasNoUniqueIndex(stored)),
    };
  }

  async check(plan: WritePlan, followsChanges: boolean): Promise<{ exists: boolean }> {
    const { schema } = plan;
    const { rules, stored } = this;
    return this.inSession(async ({ existing, writeConcern }) => {
      const isOverwrite = overwrites(rules.ifExists);
      if (isOverwrite) requireAcknowledgement(this.name, writeConcern);
      const matching = matchingFor(schema, rules, existing);
      if (matching) checkIdFields(schema, rules, this.name);
      const actions = !matching ? ['insert'] : matching.upsert ? ['insert', 'update'] : ['update'];
      if (followsChanges && rules.onDelete === 'delete') actions.push('remove');
      await checkPrivileges(stored, isOverwrite ? ['insert', 'dropCollection'] : actions, isOverwrite);
      return { exists: existing !== undefined };
    }, plan);
  }

  async checkChanges({ schema, source }: WritePlan, { existing }: CollectionState): Promise<void> {
    this.refuseView(existing);
    await checkFollower(this.stored, existing, schema, this.rules, source);
  }

  load(write: Load): Promise<WriteResult> {
    const loading = this.inSession(async (session) => {
      const result = await load(session, write);
      if (this.rules.copyIndexes) await copyIndexes(session, write);
      return result;
    }, write);
    return loading.finally(() => warnIfIdBecameText(write, this.name, write.log));
  }

  async applyChanges(changes: Changes, state: CollectionState): Promise<Applied<WriteResult, CollectionState>> {
    const write = { ...changes, log: changes.logOnce };
    const applying = this.inSession((session) => applyChanges(session, changes), write, state);
    const result = await applying.finally(() => warnIfIdBecameText(write, this.name, write.log));
    // A new collection is made by its first row.
    const identity = result.rows > 0 ? (state.identity ?? (await this.describe()).identity) : undefined;
    if (this.rules.copyIndexes) await this.indexOnce(changes, identity ?? state.identity);
    const isShared = this.rules.operationType === 'update';
    const ownFields = isShared ? [...changes.schema.fields.map(({ name }) => name), DELETED_AT] : undefined;
    const inspectLater = this.inspector.bind(this, ownFields, false);
    return { result, identity, inspect: this.inspector(ownFields, !write.isEmpty, state), inspectLater };
  }

  /** Ahead of the mark, so that a kill leaves the work to the next run. */
  private async indexOnce(changes: Changes, identity: string | undefined): Promise<void> {
    if (identity === undefined || identity === this.indexed || (await changes.isCopyUnfinished?.())) return;
    await this.inSession((session) => copyIndexes(session, changes), { ...changes, log: changes.logOnce });
    this.indexed = identity;
  }

  private inspector(
    ownFields: readonly string[] | undefined,
    hasWritten: boolean,
    { existing }: CollectionState,
  ): Inspect {
    this.stored.isClustered = Boolean(existing?.options?.clusteredIndex);
    const terms = { isCapped: existing?.options?.capped === true, ownFields, hasWritten };
    return (witness, ids) => inspectCollection(this.stored, witness, ids, terms);
  }

  clearFields(schema: Schema, fields: FormerFields): Promise<string[]> {
    return this.inSession((session) => clearFields(session, schema, fields));
  }

  comparer(terms: ComparisonTerms): BatchComparer {
    const stored = this.onPrimary(terms.signal ?? this.rules.signal);
    return new CollectionComparer(stored, rulesUnder(this.rules, terms), terms, (work) => this.inSession(work));
  }

  /** `state` spares a second look at the collection. */
  private async inSession<Result>(
    work: (session: WriteSession) => Promise<Result>,
    { savesMark, log }: Pick<WritePlan, 'savesMark' | 'log'> = { savesMark: false, log: this.log },
    state?: CollectionState,
  ): Promise<Result> {
    const { connection, name, rules, stored } = this;
    const lease = await connection.lease();
    try {
      const writeConcern = resolveWriteConcern(rules.writeConcern, lease.db, { target: name, savesMark, logger: log });
      const [hello, existing] = await Promise.all([
        this.hello ?? stored.command({ hello: 1 }),
        state ? state.existing : describeCollection(connection, name),
      ]);
      this.hello = hello;
      this.refuseView(existing);
      return await work(new WriteSession(stored, rules, lease, hello, writeConcern, existing));
    } finally {
      lease.release();
    }
  }

  private onPrimary(signal: AbortSignal | undefined): Source {
    const settings = { readPreference: ReadPreference.primary, readConcern: 'local', signal } as const;
    return new Source(this.connection, this.name, settings);
  }

  private refuseView(existing: CollectionInfo | undefined): void {
    const target = this.name;
    if (existing?.type !== 'view') return;
    const message = `${printable(target)} is a view. Write to a collection.`;
    throw new WriteError(message, { target, written: 0, reason: 'targetUnsuitable' });
  }
}

import { hash } from 'node:crypto';
import { ObjectId, Timestamp, type Document } from 'mongodb';
import { describeCollection, listCollections } from '../../mongodb/catalog.js';
import type { Connection, Lease } from '../../mongodb/connection.js';
import { isRetryable, isUnmetWriteConcern, ServerCode, serverCodeOf } from '../../mongodb/driver-errors.js';
import { watchingReplication } from '../../mongodb/replication-watch.js';
import { mayHaveSearchIndexes } from '../../mongodb/search-indexes.js';
import { Source } from '../../mongodb/source.js';
import type { WireWriteConcern, WriteFault } from '../../mongodb/write-channel.js';
import { ConfigError, messageFor, WriteError } from '../../support/errors.js';
import { messageOf, printable } from '../../support/text.js';
import { classified, isTransient } from '../../support/transient.js';
import type { WriteResult } from '../options.js';
import { isSecondary, listIndexes } from './indexes/list.js';
import { USUAL_BATCH_SIZE } from './options.js';
import { refusedByServer } from './refused-row.js';
import type { WriteSession } from './write-session.js';

/** Writes the new rows into a collection. */
type Fill = (collection: string) => Promise<WriteResult>;

export function requireAcknowledgement(target: string, writeConcern: WireWriteConcern | undefined): void {
  if (writeConcern?.w !== 0) return;
  throw new ConfigError(
    `${printable(target)}: an overwrite must know that its rows have arrived before it drops the old ones. Write with w 1 or more.`,
  );
}

/** Options that only a time series has. Its staging is a plain collection. */
const TIME_SERIES_OPTIONS = ['timeseries', 'expireAfterSeconds', 'clusteredIndex'];

/** Options of collections and indexes that the Stable API refuses. */
const UNSTABLE_OPTIONS = ['capped', 'size', 'max', 'storageEngine', 'indexOptionDefaults', 'background'];

/** Refuses a row without a time, which the series itself would refuse only when its old rows are gone. */
function timeSeriesStaging(options: Document): Document {
  const { timeField } = options.timeseries;
  return {
    ...Object.fromEntries(Object.entries(options).filter(([key]) => !TIME_SERIES_OPTIONS.includes(key))),
    validator: { $jsonSchema: { required: [timeField], properties: { [timeField]: { bsonType: 'date' } } } },
  };
}

/** Of a staging that is copied and not renamed, only the checks on rows count. The Stable API refuses some of the rest. */
function strictStaging(options: Document, indexes: readonly Document[]): [Document, Document[]] {
  const stable = (part: Document): Document =>
    Object.fromEntries(Object.entries(part).filter(([key]) => !UNSTABLE_OPTIONS.includes(key)));
  const isPlain = ({ key, sparse }: Document): boolean =>
    !sparse && !key.has('_fts') && ![...key.values()].includes('2d');
  return [stable(options), indexes.filter(isPlain).map(stable)];
}

/** Replaces a collection's documents by way of a staging collection, so that a failure leaves the old ones. */
export class Overwrite {
  private readonly connection: Connection;
  private readonly target: string;
  /** Whether the client keeps to the Stable API, which has no rename. */
  private readonly isStrict: boolean;
  private readonly prefix: string;
  private readonly staging: string;
  private identity: string | undefined;
  private written = 0;

  constructor(
    private readonly session: WriteSession,
    private readonly mayHoldTimestamps: boolean,
  ) {
    this.connection = session.stored.connection;
    this.target = session.stored.collection;
    this.isStrict = session.lease.client.options.serverApi?.strict === true;
    // A hash, since the target's own name may leave no room for a suffix.
    this.prefix = `tidemark_staging_${hash('sha256', this.target).slice(0, 16)}_`;
    this.staging = `${this.prefix}${new ObjectId()}`;
  }

  async run(fill: Fill): Promise<WriteResult> {
    requireAcknowledgement(this.target, this.session.writeConcern);
    return this.replace(fill).catch((error) => {
      if (error instanceof WriteError || !isUnmetWriteConcern(error)) throw error;
      const remedy = 'Check the members of the replica set, or change writeConcern';
      const fault = `the write concern was not met: ${messageOf(error.cause)}. ${remedy}`;
      const unmet = this.failure('writeConcernUnmet', fault, error.cause);
      throw isTransient(error) ? classified(unmet, 'transient') : unmet;
    });
  }

  private async replace(fill: Fill): Promise<WriteResult> {
    const { connection, target, isStrict, session } = this;
    const { existing } = session;
    const isSharded = (await session.sharding()) !== undefined;
    const isTimeSeries = existing?.type === 'timeseries';
    if (existing && !existing.options)
      throw this.failure(
        'privilegeMissing',
        'this user may not list its options, which have to be kept. Grant it the readWrite role',
      );
    const options = existing?.options ?? {};
    const indexes = existing ? await this.use(({ db }) => listIndexes(db, target)) : [];
    // An overwrite of this target that still runs loses its staging too, notices that below, and fails.
    for (const { name } of await listCollections(connection, { name: { $regex: `^${this.prefix}` } }))
      await this.drop(name);

    let result: WriteResult;
    try {
      if (isTimeSeries) await this.create(this.staging, timeSeriesStaging(options), []);
      else if (isStrict) await this.create(this.staging, ...strictStaging(options, indexes));
      else await this.create(this.staging, options, indexes);
      result = await this.fillStaging(fill);
      session.options.signal?.throwIfAborted();
      const staysInPlace =
        isTimeSeries ||
        isSharded ||
        (isStrict && (options.capped || (await this.hasZeroTimestamp()))) ||
        (existing && (await mayHaveSearchIndexes(connection, target)));
      if (!staysInPlace && (await this.swap())) return result;
    } catch (error) {
      await this.dropStaging();
      throw error;
    }
    // From here on the staging may hold the only copy of the rows, so a failure keeps it.
    await this.refill(isTimeSeries && !isSharded && !isStrict, options, indexes).catch((cause) => {
      const written = cause instanceof WriteError ? cause.written : 0;
      throw new WriteError(
        (audience) =>
          `${printable(target)} may be incomplete: ${messageOf(messageFor(cause, audience))}. All the new rows stay in ${this.staging} until the next overwrite. Copy them from there, or overwrite from another source.`,
        { target, written, cause, reason: 'overwriteIncomplete', facts: { staging: this.staging } },
      );
    });
    await this.dropStaging();
    return result;
  }

  private async fillStaging(fill: Fill): Promise<WriteResult> {
    const identity = (this.identity = await this.identify());
    const result = await fill(this.staging).catch((error) => {
      if (!(error instanceof WriteError)) throw error;
      const failure = new WriteError(
        (audience) =>
          `${messageFor(error, audience)} The rows went to a staging collection, and the target is as it was.`,
        error,
      );
      throw isTransient(error) ? classified(failure, 'transient') : failure;
    });
    this.written = result.rows;
    if (identity === undefined || identity !== (await this.identify()))
      throw this.failure('concurrentRun', 'another overwrite of it began meanwhile. Run one at a time');
    return result;
  }

  /** `$out` would turn one into the present time. */
  private async hasZeroTimestamp(): Promise<boolean> {
    const values = { $map: { input: { $objectToArray: '$$ROOT' }, in: '$$this.v' } };
    const filter = { $expr: { $in: [new Timestamp({ t: 0, i: 0 }), values] } };
    const staged = new Source(this.connection, this.staging, this.session.stored.settings);
    return this.mayHoldTimestamps && (await staged.first({ filter, projection: { _id: 1 } })) !== undefined;
  }

  /** Puts the staging in the target's place in one step. False if the Stable API has no way to. */
  private async swap(): Promise<boolean> {
    const { target, isStrict } = this;
    try {
      if (isStrict) {
        await this.change({ aggregate: this.staging, pipeline: [{ $out: target }], cursor: {} });
        await this.dropStaging();
      } else {
        const { database } = this.connection;
        const rename = { renameCollection: `${database}.${this.staging}`, to: `${database}.${target}` };
        await this.change({ ...rename, dropTarget: true }, 'admin');
      }
      return true;
    } catch (error) {
      if (isStrict && serverCodeOf(error) === ServerCode.APIStrictError) return false;
      const { cause } = error as Error;
      // `$out` is the first to meet an index that the Stable API keeps from the staging.
      if (serverCodeOf(error) === ServerCode.DuplicateKey) {
        const { code, errmsg, keyValue } = cause as WriteFault;
        const refusal = refusedByServer(0, { code, errmsg, keyValue });
        throw this.failure('rowRefused', `a row was refused: ${refusal.message}. Remove the duplicate`, refusal.cause);
      }
      if (isUnmetWriteConcern(error)) {
        const unmet = new WriteError(
          `${printable(target)} was overwritten, but the write concern was not met: ${messageOf(cause)}. An election may bring the old rows back. Check the members of the replica set, and write again.`,
          { target, written: this.written, cause, reason: 'writeConcernUnmet' },
        );
        throw isTransient(error) ? classified(unmet, 'transient') : unmet;
      }
      // The swap may have succeeded, with only its reply lost.
      const isUnsure = isStrict
        ? isRetryable(error)
        : await this.identify(target).then(
            (now) => now === this.identity,
            () => true,
          );
      if (!isUnsure) throw error;
      throw new WriteError(
        `${printable(target)} holds either all the old rows or all the new ones, since the last step was not confirmed: ${messageOf(cause)}. Write again.`,
        { target, written: 0, cause, reason: 'commitUnconfirmed' },
      );
    }
  }

  /** A time series cannot be renamed, and a rename would cost a collection its shard key and its search indexes. */
  private async refill(remakesSeries: boolean, options: Document, indexes: readonly Document[]): Promise<void> {
    const { connection, target, session } = this;
    const { writeConcern } = session;
    if (remakesSeries) {
      await this.drop(target);
      // The server lists the bucket sizes that it derived from the granularity, and refuses to be given both.
      const { timeField, metaField, granularity } = options.timeseries;
      const timeseries = granularity ? { timeField, metaField, granularity } : options.timeseries;
      await this.create(target, { ...options, timeseries }, indexes);
    } else {
      await this.watched(({ db }) => db.collection(target).deleteMany({}, { writeConcern: writeConcern as Document }));
    }
    const staged = new Source(connection, this.staging, { ...session.stored.settings, signal: undefined });
    const batchSize = session.options.maxBatchSize ?? USUAL_BATCH_SIZE;
    await session.openRun({ matching: undefined }).write(staged.replies({ filter: {}, batchSize }));
  }

  private async create(name: string, options: Document, indexes: readonly Document[]): Promise<void> {
    await this.change({ create: name, ...options });
    const secondary = indexes
      .filter(isSecondary)
      // An index that lists no collation would otherwise get the collection's.
      .map((index) => ({ ...(options.collation && { collation: { locale: 'simple' } }), ...index }));
    if (secondary.length > 0) await this.change({ createIndexes: name, indexes: secondary });
  }

  /** A write to a dropped collection makes a new one, which has another UUID. */
  private async identify(name: string = this.staging): Promise<string | undefined> {
    return (await describeCollection(this.connection, name))?.info?.uuid?.toString();
  }

  private async drop(name: string): Promise<void> {
    await this.watched(({ db }) => db.dropCollection(name, { writeConcern: this.session.writeConcern as Document }));
  }

  /** If this fails, the next overwrite drops it. */
  private async dropStaging(): Promise<void> {
    await this.use(({ db }) => db.dropCollection(this.staging, { writeConcern: { w: 1 } })).catch(() => {});
  }

  private change(command: Document, database: string = this.connection.database): Promise<unknown> {
    const { writeConcern } = this.session;
    return this.watched(({ sibling }, signal) =>
      sibling(database).command({ ...command, writeConcern }, { ignoreUndefined: true, signal }),
    );
  }

  private watched(work: (lease: Lease, signal: AbortSignal | undefined) => Promise<unknown>): Promise<unknown> {
    return this.use((lease) =>
      watchingReplication(lease.db, this.session.writeConcern, (signal) => work(lease, signal)),
    );
  }

  private use<Value>(work: (lease: Lease) => Promise<Value>): Promise<Value> {
    return this.connection.use(`overwrite ${this.target}`, work);
  }

  private failure(reason: string, fault: string, cause?: unknown): WriteError {
    const { target } = this;
    const message = `${printable(target)} was not overwritten, because ${fault}.`;
    return new WriteError(message, { target, written: 0, cause, reason });
  }
}

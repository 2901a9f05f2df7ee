import { hash } from 'node:crypto';
import { ObjectId, ReadPreference, type Db, type Document } from 'mongodb';
import { documentEnd, documentsOfSequence } from '../bson/documents.js';
import { Tag } from '../bson/tags.js';
import { readOrdered } from '../bson/values.js';
import { describeCollection, listCollections, type CollectionInfo } from '../mongodb/catalog.js';
import type { Connection } from '../mongodb/connection.js';
import { Source } from '../mongodb/source.js';
import type { WireWriteConcern } from '../mongodb/write-channel.js';
import { WriteError } from '../support/errors.js';
import { messageOf, printable } from '../support/text.js';

export interface OverwriteJob<Result> {
  readonly connection: Connection;
  readonly target: string;
  readonly existing: CollectionInfo | undefined;
  readonly isSharded: boolean;
  readonly writeConcern: WireWriteConcern | undefined;
  readonly signal: AbortSignal | undefined;
  /** Writes the frame into a collection. */
  fill(collection: string): Promise<Result>;
  /** Inserts all that a source holds into the target. */
  copyBack(staged: Source): Promise<unknown>;
}

/** Options that only a time series has. Its staging is a plain collection. */
const TIME_SERIES_OPTIONS = ['timeseries', 'expireAfterSeconds', 'clusteredIndex'];

/** Refuses a row without a time, which the series itself would refuse only when its old rows are gone. */
function timeSeriesStaging(options: Document): Document {
  const { timeField } = options.timeseries;
  return {
    ...Object.fromEntries(Object.entries(options).filter(([key]) => !TIME_SERIES_OPTIONS.includes(key))),
    validator: { $jsonSchema: { required: [timeField], properties: { [timeField]: { bsonType: 'date' } } } },
  };
}

/** Replaces a collection's documents by way of a staging collection, so that a failure leaves the old ones. */
export class Overwrite<Result> {
  private readonly prefix: string;
  private readonly staging: string;

  constructor(private readonly job: OverwriteJob<Result>) {
    // A hash, since the target's own name may leave no room for a suffix.
    this.prefix = `tidemark_staging_${hash('sha256', job.target).slice(0, 16)}_`;
    this.staging = `${this.prefix}${new ObjectId()}`;
  }

  async run(): Promise<Result> {
    const { connection, target, existing, isSharded, signal } = this.job;
    const isTimeSeries = existing?.type === 'timeseries';
    if (existing && !existing.options)
      throw this.failure('this user may not list its options, which have to be kept. Grant it the readWrite role');
    const options = existing?.options ?? {};
    const indexes = existing ? await this.listIndexes() : [];
    // An overwrite of this target that still runs loses its staging too, notices that below, and fails.
    for (const { name } of await listCollections(connection, { name: { $regex: `^${this.prefix}` } }))
      await this.drop(name);

    let result: Result;
    try {
      if (isTimeSeries) await this.create(this.staging, timeSeriesStaging(options), []);
      else await this.create(this.staging, options, indexes);
      result = await this.fillStaging();
      signal?.throwIfAborted();
      if (!isTimeSeries && !isSharded) {
        await this.rename();
        return result;
      }
    } catch (error) {
      await this.dropStaging();
      throw error;
    }
    // From here on the staging may hold the only copy of the rows, so a failure keeps it.
    await this.refill(isTimeSeries, options, indexes).catch((cause) => {
      throw new WriteError(
        `${printable(target)} may be incomplete: ${messageOf(cause)}. All the new rows stay in ${this.staging} until the next overwrite. Copy them from there, or overwrite from another source.`,
        { target, written: cause instanceof WriteError ? cause.written : 0, cause },
      );
    });
    await this.dropStaging();
    return result;
  }

  private async fillStaging(): Promise<Result> {
    const identity = await this.identify();
    const result = await this.job.fill(this.staging).catch((error) => {
      if (!(error instanceof WriteError)) throw error;
      throw new WriteError(
        `${error.message} The rows went to a staging collection, and the target is as it was.`,
        error,
      );
    });
    if (identity === undefined || identity !== (await this.identify()))
      throw this.failure('another overwrite of it began meanwhile. Run one at a time');
    return result;
  }

  private async rename(): Promise<void> {
    await this.use((db) =>
      db.admin().command(
        this.withConcern({
          renameCollection: `${db.databaseName}.${this.staging}`,
          to: `${db.databaseName}.${this.job.target}`,
          dropTarget: true,
        }),
      ),
    );
  }

  /** From the primary, since a secondary may lack a new index. As Maps, since an object moves a key such as "2024" to the front. */
  private async listIndexes(): Promise<Document[]> {
    const { cursor } = await this.use((db) =>
      db.command({ listIndexes: this.job.target }, { fieldsAsRaw: { firstBatch: true } }),
    );
    const { input, starts } = documentsOfSequence(Buffer.concat(cursor.firstBatch));
    return starts.map((at) =>
      Object.fromEntries(
        readOrdered(input, { tag: Tag.Document, at, end: documentEnd(input, at) }) as Map<string, unknown>,
      ),
    );
  }

  /** A time series cannot be renamed, and a sharded collection would lose its shard key. */
  private async refill(isTimeSeries: boolean, options: Document, indexes: readonly Document[]): Promise<void> {
    const { connection, target, copyBack, writeConcern } = this.job;
    if (isTimeSeries) {
      await this.drop(target);
      // The server lists the bucket sizes that it derived from the granularity, and refuses to be given both.
      const { timeField, metaField, granularity } = options.timeseries;
      await this.create(
        target,
        granularity ? { ...options, timeseries: { timeField, metaField, granularity } } : options,
        indexes,
      );
    } else {
      await this.use((db) => db.collection(target).deleteMany({}, { writeConcern: writeConcern as Document }));
    }
    await copyBack(
      new Source(connection, this.staging, { readPreference: ReadPreference.primary, readConcern: 'local' }),
    );
  }

  private async create(name: string, options: Document, indexes: readonly Document[]): Promise<void> {
    await this.use((db) => db.command(this.withConcern({ create: name, ...options }), { ignoreUndefined: true }));
    const secondary = indexes
      .filter((index) => index.name !== '_id_' && !index.clustered)
      // An index that lists no collation would otherwise get the collection's.
      .map((index) => ({ ...(options.collation && { collation: { locale: 'simple' } }), ...index }));
    if (secondary.length > 0)
      await this.use((db) => db.command(this.withConcern({ createIndexes: name, indexes: secondary })));
  }

  /** A write to a dropped collection makes a new one, which has another UUID. */
  private async identify(): Promise<string | undefined> {
    return (await describeCollection(this.job.connection, this.staging))?.info?.uuid?.toString();
  }

  private async drop(name: string): Promise<void> {
    await this.use((db) => db.dropCollection(name, { writeConcern: this.job.writeConcern as Document }));
  }

  /** If this fails, the next overwrite sweeps it. */
  private async dropStaging(): Promise<void> {
    await this.drop(this.staging).catch(() => {});
  }

  private withConcern(command: Document): Document {
    const { writeConcern } = this.job;
    return writeConcern ? { ...command, writeConcern } : command;
  }

  private use<Value>(work: (db: Db) => Promise<Value>): Promise<Value> {
    return this.job.connection.use(`overwrite ${this.job.target}`, ({ db }) => work(db));
  }

  private failure(reason: string): WriteError {
    const { target } = this.job;
    return new WriteError(`${printable(target)} was not overwritten, because ${reason}.`, { target, written: 0 });
  }
}

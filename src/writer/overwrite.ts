import { hash } from 'node:crypto';
import { ObjectId, ReadPreference, type Db, type Document } from 'mongodb';
import { describeCollection, listCollections, type CollectionInfo } from '../mongodb/catalog.js';
import type { Connection } from '../mongodb/connection.js';
import { Source } from '../mongodb/source.js';
import type { WireWriteConcern } from '../mongodb/write-channel.js';
import { WriteError } from '../support/errors.js';
import { printable } from '../support/text.js';

export interface OverwriteJob<Result> {
  readonly connection: Connection;
  readonly target: string;
  readonly existing: CollectionInfo | undefined;
  readonly isSharded: boolean;
  readonly writeConcern: WireWriteConcern | undefined;
  /** Writes the frame into a collection. */
  fill(collection: string): Promise<Result>;
  /** Inserts all that a source holds into the target. */
  copyBack(staged: Source): Promise<unknown>;
}

/** Options that only a time series has. Its staging is a plain collection. */
const TIME_SERIES_OPTIONS = ['timeseries', 'expireAfterSeconds', 'clusteredIndex'];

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
    const { connection, target, existing, isSharded, fill } = this.job;
    const isTimeSeries = existing?.type === 'timeseries';
    if (existing && !existing.options)
      throw this.failure('this user may not list its options, which have to be kept. Grant it the readWrite role');
    const options = existing?.options ?? {};
    const indexes = existing ? await this.use((db) => db.collection(target).indexes({ promoteLongs: false })) : [];
    // An overwrite of this target that still runs loses its staging too, notices that below, and fails.
    for (const { name } of await listCollections(connection, { name: { $regex: `^${this.prefix}` } }))
      await this.drop(name);
    try {
      if (isTimeSeries)
        await this.create(
          this.staging,
          Object.fromEntries(Object.entries(options).filter(([key]) => !TIME_SERIES_OPTIONS.includes(key))),
          [],
        );
      else await this.create(this.staging, options, indexes);
      const identity = await this.identify();
      const result = await fill(this.staging).catch((error) => {
        if (error instanceof WriteError)
          error.message += ' They went to a staging collection, and the target is as it was.';
        throw error;
      });
      if (identity === undefined || identity !== (await this.identify()))
        throw this.failure('another overwrite of it began meanwhile. Run one at a time');
      if (isTimeSeries || isSharded) await this.refill(isTimeSeries, options, indexes);
      else
        await this.use((db) =>
          db.admin().command(
            this.withConcern({
              renameCollection: `${db.databaseName}.${this.staging}`,
              to: `${db.databaseName}.${target}`,
              dropTarget: true,
            }),
          ),
        );
      return result;
    } finally {
      // If this fails too, the next overwrite sweeps it.
      await this.drop(this.staging).catch(() => {});
    }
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
    await this.use((db) => db.dropCollection(name));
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

import type { Db, DbOptions, MongoClient } from 'mongodb';
import type { TidemarkError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { rule, type Rule } from '../support/options.js';
import { explainFailure, refusesPrimary } from './driver-errors.js';
import { withOwnValues } from './other-driver.js';
import { resolveSettings, type MongoDBOptions, type Settings } from './settings.js';
import { SharedClient } from './shared-client.js';
import { Throttle } from './throttle.js';
import { refusedOption } from './uri-options.js';
import { Watchdog } from './watchdog.js';

/** The use of a client. It stays open until `release`. */
export interface Lease {
  readonly client: MongoClient;
  readonly db: Db;
  /** Another database of the same client. */
  sibling(name: string): Db;
  /** Marks this use as waiting for the user's code, which may never return. Call the result to resume. */
  pause(): () => void;
  release(): void;
}

/** The driver's defaults, since a user's client may be set up otherwise. */
const BSON_OPTIONS: DbOptions = {
  raw: false,
  useBigInt64: false,
  promoteLongs: true,
  promoteValues: true,
  promoteBuffers: false,
  bsonRegExp: false,
  ignoreUndefined: false,
  serializeFunctions: false,
  enableUtf8Validation: true,
  fieldsAsRaw: {},
};

/** What readers, writers and stores need of a `MongoDB`. */
export abstract class Connection implements AsyncDisposable {
  readonly database: string;
  /** Private to the language, so that `inspect` and JSON cannot show the password. */
  readonly #settings: Settings;
  readonly #throttle: Throttle | undefined;

  constructor(options: MongoDBOptions) {
    this.#settings = resolveSettings(options);
    this.database = this.#settings.database;
    const { maxBytesPerSecond } = this.#settings;
    this.#throttle = maxBytesPerSecond === undefined ? undefined : new Throttle(maxBytesPerSecond);
  }

  /** Closes the client unless it is borrowed or another connection shares it. A later use connects again. */
  async close(): Promise<void> {
    await SharedClient.disown(this);
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  /** @internal */
  get logger(): Log {
    return this.#settings.logger;
  }

  /** @internal */
  get throttle(): Throttle | undefined {
    return this.#throttle;
  }

  /** @internal */
  async lease(): Promise<Lease> {
    const { client: borrowed, uri, clientFactory, keepAliveMs, logger } = this.#settings;
    const shared = borrowed ? undefined : SharedClient.acquire(this, uri!, logger, clientFactory);
    let unwatch: (() => void) | undefined;
    const release = (): void => {
      unwatch?.();
      shared?.release(keepAliveMs);
    };
    const pause = (): (() => void) => shared?.pause() ?? (() => {});
    try {
      const original = (borrowed as MongoClient | undefined) ?? (await shared!.client);
      const client = withOwnValues(original);
      unwatch = Watchdog.of(original).watch(logger);
      const sibling = (name: string): Db => client.db(name, BSON_OPTIONS);
      return { client, db: sibling(this.database), sibling, pause, release };
    } catch (error) {
      release();
      throw refusedOption(error, this.#settings) ?? this.failure(error, 'connect to MongoDB');
    }
  }

  /** @internal */
  async use<Result>(action: string, work: (lease: Lease) => Promise<Result>): Promise<Result> {
    const lease = await this.lease();
    try {
      return await work(lease);
    } catch (error) {
      throw this.failure(error, action);
    } finally {
      lease.release();
    }
  }

  /** @internal */
  failure(cause: unknown, action: string): TidemarkError {
    if (refusesPrimary(cause)) SharedClient.retire(this);
    return explainFailure(cause, action, this.#settings);
  }
}

export const isConnection: Rule = rule(
  'a connection, made by new MongoDB({ uri })',
  (value) => value instanceof Connection,
);

export const isCollectionName: Rule = rule(
  'the name of a collection, with no dot at its start and no "$" or NUL',
  (value) => typeof value === 'string' && /^[^.$\0][^$\0]*$/.test(value),
);

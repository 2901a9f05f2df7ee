import type { PoolClient } from 'pg';
import { abortable } from '../support/abort.js';
import { ConfigError, ConnectionError, type TidemarkError } from '../support/errors.js';
import { isLogger, logFor, type Log, type Logger } from '../support/logger.js';
import { isFirstTime } from '../support/once.js';
import { is, isObject, Optional, parseOptions, rule, type Rule } from '../support/options.js';
import { classified } from '../support/transient.js';
import { printable } from '../support/text.js';
import { BorrowedPool } from './borrowed-pool.js';
import { ABANDONED_MS } from './delays.js';
import { loadPg } from './driver.js';
import { explainFailure, sqlStateOf } from './driver-errors.js';
import { lend } from './lent-client.js';
import { OwnPool } from './own-pool.js';
import { resolveSettings } from './settings.js';

/** A `Pool` of the package `pg`. */
export interface PostgresPool {
  connect(): Promise<unknown>;
  readonly totalCount: number;
}

const isPool: Rule = rule(
  'a Pool of the package pg, which a single Client is not',
  (value) => isObject(value) && typeof value.connect === 'function' && typeof value.totalCount === 'number',
);

export class PostgresOptions {
  /** `postgresql://…` or `postgres://…`. What it leaves out comes from the `PG*` variables. */
  @Optional(is.text)
  uri?: string | undefined;

  /** Your own pool, in place of `uri`. It is borrowed, and never closed. */
  @Optional(isPool)
  pool?: PostgresPool | undefined;

  /** By default only warnings are logged, to stderr. */
  @Optional(isLogger)
  logger?: Logger | undefined;
}

const IN_URI = 'Put it in uri, as in postgresql://user@localhost:5432/warehouse?sslmode=require.';
const REFUSED = {
  connectionString: 'Call it uri.',
  ...Object.fromEntries(['host', 'port', 'user', 'password', 'database', 'ssl'].map((name) => [name, IN_URI])),
};

/** Makes this transaction's commit wait for the disk. Every setting but `off` does that already, and is kept. */
export const DURABLY = `set_config('synchronous_commit', coalesce(nullif(current_setting('synchronous_commit'), 'off'), 'on'), true)`;
/** The server rolls back if the heartbeats stop, as when this process is frozen. A limit of the user's is kept. */
const BEGIN = `begin isolation level read committed;
  select set_config('idle_in_transaction_session_timeout', '${ABANDONED_MS}', true)
  where current_setting('idle_in_transaction_session_timeout') = '0'`;
const FAILED_TRANSACTION = '25P02';
const SERIALIZATION_FAILURE = '40001';
const SERIALIZATION_ATTEMPTS = 10;

type Work<Result> = (client: PoolClient) => Promise<Result>;

/** What writers and stores need of a `Postgres`. */
export abstract class PostgresConnection implements AsyncDisposable {
  /** Private to the language, so that `inspect` and JSON cannot show the password. */
  readonly #clients: BorrowedPool | OwnPool;
  readonly #logger: Log;
  readonly #checked = new WeakSet<PoolClient>();
  #wasWritable = false;
  #serverVersion: number | undefined;

  constructor(options?: PostgresOptions) {
    const { uri, pool, logger } = parseOptions(PostgresOptions, options, 'Postgres', {
      secret: ['uri', 'pool'],
      refused: REFUSED,
    });
    if (uri && pool) throw new ConfigError('Postgres: uri and pool both name a server. Keep one of them.');
    this.#clients = pool ? new BorrowedPool(pool) : new OwnPool(resolveSettings(uri));
    this.#logger = logFor(logger);
  }

  /** Closes its connections, unless the pool is borrowed. A later use connects again. */
  async close(): Promise<void> {
    await this.#clients.close();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  /** @internal */
  get logger(): Log {
    return this.#logger;
  }

  /** @internal As `server_version_num`, once a client has been lent. */
  get serverVersion(): number | undefined {
    return this.#serverVersion;
  }

  /** @internal `host:port/database`, with no password. */
  get place(): string {
    return this.#clients.place;
  }

  /**
   * @internal Lends a client, outside any transaction. What `work` throws is passed on as it is. `work` must not wait
   * for a second client: there may be none. See lent-client.ts for the types of results. `signal` ends the wait for
   * a client, and for a statement that stays unanswered.
   */
  use<Result>(action: string, work: Work<Result>, signal?: AbortSignal): Promise<Result> {
    return this.#use(action, false, work, signal);
  }

  /** @internal As `use`, for a few quick statements that must not wait behind writers. */
  useBriefly<Result>(action: string, work: Work<Result>): Promise<Result> {
    return this.#use(action, true, work);
  }

  /** @internal Returns after a durable commit. If `work` throws, nothing of it stays. */
  transaction<Result>(action: string, work: Work<Result>, signal?: AbortSignal): Promise<Result> {
    const inTransaction: Work<Result> = async (client) => {
      await client.query(BEGIN);
      const result = await work(client);
      // After a failed statement a bare COMMIT would roll back, and report no error. The SELECT does.
      await client.query(`select ${DURABLY}; commit`).catch((cause) => {
        if (sqlStateOf(cause) !== FAILED_TRANSACTION) throw cause;
        const message = `Could not ${action}: a statement failed, so PostgreSQL rolled the transaction back. The server's log says which.`;
        throw classified(new ConnectionError(message, { cause }), 'permanent');
      });
      return result;
    };
    return this.use(action, inTransaction, signal);
  }

  /**
   * @internal Commits one INSERT, UPDATE or DELETE durably, ahead of writers, and counts its rows. It takes one round
   * trip, so a process that freezes holds no lock.
   */
  change(action: string, statement: string, values: unknown[]): Promise<number> {
    return this.useBriefly(action, async (client) => {
      for (let attempt = 1; ; attempt++) {
        try {
          const { rows } = await client.query(`${statement} returning ${DURABLY}`, values);
          return rows.length;
        } catch (error) {
          // The role may have a stricter isolation level by default.
          if (sqlStateOf(error) !== SERIALIZATION_FAILURE || attempt === SERIALIZATION_ATTEMPTS) throw error;
        }
      }
    });
  }

  /** @internal Our error for one of the driver's. `action` finishes "Could not …". */
  failure(cause: unknown, action: string): TidemarkError {
    return explainFailure(cause, action, this.place, this.#wasWritable);
  }

  async #use<Result>(action: string, isUrgent: boolean, work: Work<Result>, signal?: AbortSignal): Promise<Result> {
    const fail = (error: unknown): never => {
      signal?.throwIfAborted();
      throw this.failure(error, action);
    };
    loadPg();
    const release = await this.#clients.slots.acquire(isUrgent, signal);
    try {
      const connecting = this.#clients.connect(isUrgent);
      const checkout = await abortable(connecting, signal, (late) => late.client.release()).catch(fail);
      const pooled = checkout.client;
      const purpose = { action, place: this.place, log: this.#logger, isBrief: isUrgent, signal };
      const { client, giveBack } = lend(checkout, purpose);
      let isReusable = false;
      try {
        if (!this.#checked.has(pooled)) await this.#checkSettings(client).catch(fail);
        this.#checked.add(pooled);
        const result = await work(client);
        isReusable = true;
        return result;
      } finally {
        await giveBack(isReusable);
      }
    } finally {
      release();
    }
  }

  async #checkSettings(client: PoolClient): Promise<void> {
    const { rows } = await client.query<Record<'server' | 'client' | 'fsync' | 'readOnly' | 'version', string>>(
      `select current_setting('server_encoding') as server, current_setting('client_encoding') as client, current_setting('fsync') as fsync,
        current_setting('transaction_read_only') as "readOnly", current_setting('server_version_num') as version`,
    );
    const [found] = rows;
    this.#serverVersion = Number(found.version);
    this.#wasWritable ||= found.readOnly === 'off';
    const place = printable(this.place);
    if (found.server !== 'UTF8') {
      throw new ConfigError(
        `The database at ${place} has the encoding ${found.server}, and tidemark needs UTF8 to keep every text as it is. Make one with CREATE DATABASE … ENCODING 'UTF8' TEMPLATE template0.`,
      );
    }
    if (found.client !== 'UTF8')
      throw new ConfigError(`The connection to ${place} has the client_encoding ${found.client}. Leave it at UTF8.`);
    if (found.fsync === 'off' && isFirstTime(this, 'fsync'))
      this.#logger.info?.(`PostgreSQL at ${place} runs with fsync off, so a power cut can lose committed rows.`);
  }
}

export const isPostgres: Rule = rule(
  'a connection, made by new Postgres({ uri })',
  (value) => value instanceof PostgresConnection,
);

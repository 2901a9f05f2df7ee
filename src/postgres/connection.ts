import type { Pool, PoolClient } from 'pg';
import { ConnectionError, TidemarkError } from '../support/errors.js';
import { defaultLogger, isLogger, redacting, type Logger } from '../support/logger.js';
import { is, Optional, parseOptions } from '../support/options.js';
import { messageOf } from '../support/text.js';
import { loadPg } from './driver.js';

export class PostgresOptions {
  /** `postgresql://…` or `postgres://…`. What it leaves out comes from the `PG*` variables. */
  @Optional(is.text)
  uri?: string;

  /** By default only warnings are logged, to stderr. */
  @Optional(isLogger)
  logger?: Logger;
}

/** What writers and stores need of a `Postgres`. */
export abstract class PostgresConnection implements AsyncDisposable {
  /** Private to the language, so that `inspect` and JSON cannot show the password. */
  readonly #uri: string | undefined;
  readonly #logger: Logger;
  #pool: Pool | undefined;

  constructor(options?: PostgresOptions) {
    const { uri, logger = defaultLogger } = parseOptions(PostgresOptions, options, 'Postgres', { secret: ['uri'] });
    this.#uri = uri;
    this.#logger = redacting(logger);
  }

  /** Closes its connections. A later use connects again. */
  async close(): Promise<void> {
    const pool = this.#pool;
    this.#pool = undefined;
    await pool?.end();
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await this.close();
  }

  /** @internal */
  get logger(): Logger {
    return this.#logger;
  }

  /** @internal Lends a client, outside any transaction. What `work` throws is passed on as it is. */
  async use<Result>(action: string, work: (client: PoolClient) => Promise<Result>): Promise<Result> {
    this.#pool ??= new (loadPg().Pool)({ connectionString: this.#uri, allowExitOnIdle: true }).on('error', () => {});
    const client = await this.#pool.connect().catch((error) => {
      throw this.failure(error, action);
    });
    // A connection that breaks between two queries says so by an event, and the next query fails too.
    const ignore = (): void => {};
    client.on('error', ignore);
    let isSound = false;
    try {
      const result = await work(client);
      isSound = true;
      return result;
    } finally {
      client.release(!isSound);
      if (isSound) client.off('error', ignore);
    }
  }

  /** @internal Returns after a durable commit. If `work` throws, nothing of it stays. */
  transaction<Result>(action: string, work: (client: PoolClient) => Promise<Result>): Promise<Result> {
    return this.use(action, async (client) => {
      await client.query(
        `begin isolation level read committed;
        select set_config('synchronous_commit', 'on', true) where current_setting('synchronous_commit') = 'off'`,
      );
      const result = await work(client);
      await client.query('commit');
      return result;
    });
  }

  /** @internal Our error for one of the driver's. `action` finishes "Could not …". */
  failure(cause: unknown, action: string): TidemarkError {
    if (cause instanceof TidemarkError) return cause;
    return new ConnectionError(`Could not ${action}: ${messageOf(cause)}.`, { cause });
  }
}

import { PostgresConnection } from '../postgres/connection.js';
import type { Database, writeOptions } from '../targets/database.js';
import { WriteDriver } from '../targets/driver/write-driver.js';
import type { WriteResult } from '../targets/options.js';
import type { PostgresWriteOptions } from '../targets/postgres/options.js';
import { TableDestination } from '../targets/postgres/table-destination.js';
import type { Target } from '../targets/target.js';

/** A connection to one PostgreSQL database. It connects at its first use. */
export class Postgres extends PostgresConnection implements Database<PostgresWriteOptions> {
  declare readonly [writeOptions]: { options: PostgresWriteOptions };

  /** Connects and logs in, or throws a `ConnectionError`. Gives the connection, for chaining. */
  async check(): Promise<this> {
    await this.use('reach PostgreSQL', (client) => client.query('select 1')).catch((error) => {
      throw this.failure(error, 'reach PostgreSQL');
    });
    return this;
  }

  /** @internal */
  openTarget(name: string, options: unknown): Target<WriteResult> {
    return new WriteDriver(new TableDestination(this, name, options));
  }
}

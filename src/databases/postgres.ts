import { PostgresConnection } from '../postgres/connection.js';

/** A connection to one PostgreSQL database. It connects at its first use. */
export class Postgres extends PostgresConnection {
  /** Connects and logs in, or throws a `ConnectionError`. Gives the connection, for chaining. */
  async check(): Promise<this> {
    await this.use('reach PostgreSQL', (client) => client.query('select 1')).catch((error) => {
      throw this.failure(error, 'reach PostgreSQL');
    });
    return this;
  }
}

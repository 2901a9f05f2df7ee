import { Connection } from '../mongodb/connection.js';

/** A connection to one database. It connects at its first use. */
export class MongoDB extends Connection {
  /** Connects and logs in, or throws a `ConnectionError`. Gives the connection, for chaining. */
  async check(): Promise<this> {
    await this.use('reach MongoDB', ({ db }) => db.command({ ping: 1 }, { readPreference: db.readPreference }));
    return this;
  }
}

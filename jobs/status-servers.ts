import { ReadPreference } from 'mongodb';
import type { Connection } from '../src/mongodb/connection.js';
import { oplogSpanOf } from '../src/mongodb/oplog.js';
import { Source } from '../src/mongodb/source.js';
import { abortable } from '../src/support/abort.js';
import { getOrAdd } from '../src/support/objects.js';
import { isTransient } from '../src/support/transient.js';

/** What one call of `status` asks each server once, however many streams use it. */
export class StatusServers {
  readonly #clocks = new Map<Connection, Promise<Date>>();
  readonly #spans = new Map<Connection, Promise<number | undefined>>();
  readonly #outages = new Map<object, unknown>();

  constructor(readonly signal: AbortSignal | undefined) {}

  /** The server's time at the first question. Lags are measured up to it, so a slow call does not add to them. */
  clockOf({ connection, collection }: Source): Promise<Date> {
    return getOrAdd(this.#clocks, connection, async () => {
      const source = new Source(connection, collection, { signal: this.signal });
      return (await source.command({ hello: 1 }, ReadPreference.primaryPreferred)).localTime;
    });
  }

  oplogSpanOf(source: Source): Promise<number | undefined> {
    const { connection } = source;
    return getOrAdd(this.#spans, connection, async () => oplogSpanOf(connection, await this.clockOf(source)));
  }

  /** A server that is away is waited for once, and not for each stream. */
  async unlessAway<Result>(server: object, work: () => Promise<Result>): Promise<Result> {
    if (this.#outages.has(server)) throw this.#outages.get(server);
    return abortable(work(), this.signal).catch((error) => {
      if (isTransient(error)) this.#outages.set(server, error);
      throw error;
    });
  }
}

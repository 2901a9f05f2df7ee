import type { Client, Pool, PoolClient, PoolConfig } from 'pg';
import { ConfigError } from '../support/errors.js';
import type { Clients } from './clients.js';
import { placeOf } from './settings.js';
import { Turns } from './turns.js';

const USUAL_SIZE = 10;

/** Connections that borrow one pool take turns together. */
const turnsOfPools = new WeakMap<object, Turns>();

/** The user's pool. Its settings stay as they are, and it is never closed. */
export class BorrowedPool implements Clients {
  readonly turns: Turns;
  readonly #pool: Pool;
  #place: string | undefined;

  constructor(pool: object) {
    this.#pool = pool as Pool;
    const options = { ...this.#pool.options };
    const unfit = ['binary', 'pipeline'].find((name) => Reflect.get(options, name));
    if (unfit) throw new ConfigError(`Postgres: pool has the setting ${unfit}. Pass a pool without it, or a uri.`);
    const size = Number(options.max) || USUAL_SIZE;
    this.turns = turnsOfPools.get(pool) ?? new Turns(size, size > 1 ? 1 : 0);
    turnsOfPools.set(pool, this.turns);
  }

  get place(): string {
    return (this.#place ??= this.#findPlace());
  }

  connect(): Promise<PoolClient> {
    return this.#pool.connect();
  }

  async close(): Promise<void> {}

  /** Making a client only works out its settings. */
  #findPlace(): string {
    try {
      const Own = Reflect.get(this.#pool, 'Client') as new (config: PoolConfig) => Client;
      const { host, port, database = '' } = new Own(this.#pool.options);
      return placeOf({ host, port, database });
    } catch {
      return "the pool's server";
    }
  }
}

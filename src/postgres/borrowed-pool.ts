import { setImmediate } from 'node:timers/promises';
import type { Client, Pool, PoolClient } from 'pg';
import { ConfigError } from '../support/errors.js';
import { Semaphore } from '../support/semaphore.js';
import { LOGIN_MS } from './delays.js';
import { checkOut, clientLike, socketOf, type Checkout } from './pools.js';
import { placeOf } from './settings.js';

const USUAL_SIZE = 10;

/** Connections that borrow one pool share its limit. */
const slotsOfPools = new WeakMap<object, Semaphore>();

/** A pool of ours whose client is made as the user's are, with any hook that sets a role or a search path. */
function spareOf(pool: Pool): Pool {
  // The password is hidden from a spread.
  const options = { ...pool.options, password: pool.options.password, min: 0, allowExitOnIdle: true };
  const spare = new (pool.constructor as typeof Pool)(options).on('error', () => {});
  for (const hook of pool.listeners('connect')) spare.on('connect', hook as (client: PoolClient) => void);
  return spare;
}

/** By default `pg` waits for a login for good, and has no public way to end one. */
function checkOutInTime(pool: Pool): Promise<Checkout> {
  const checkout = checkOut(pool);
  if (pool.options.connectionTimeoutMillis) return checkout;
  const loggingIn = (): Client[] =>
    ((Reflect.get(pool, '_clients') ?? []) as Client[]).filter((client) => Reflect.get(client, '_connecting'));
  let earlier = loggingIn();
  const timer = setInterval(() => {
    const now = loggingIn();
    for (const client of now) if (earlier.includes(client)) socketOf(client)?.destroy(new Error('timeout expired'));
    earlier = now;
  }, LOGIN_MS).unref();
  return checkout.finally(() => clearInterval(timer));
}

/** The user's pool. Its settings stay as they are, and it is never closed. */
export class BorrowedPool {
  readonly slots: Semaphore;
  readonly #pool: Pool;
  readonly #hasOneClient: boolean;
  #spare: Pool | undefined;
  #place: string | undefined;

  constructor(pool: object) {
    this.#pool = pool as Pool;
    const options = { ...this.#pool.options };
    const unfit = ['binary', 'pipeline'].find((name) => Reflect.get(options, name));
    if (unfit) throw new ConfigError(`Postgres: pool has the setting ${unfit}. Pass a pool without it, or a uri.`);
    const size = Number(options.max) || USUAL_SIZE;
    this.#hasOneClient = size === 1;
    this.slots = slotsOfPools.get(pool) ?? new Semaphore(Math.max(size, 2), 1);
    slotsOfPools.set(pool, this.slots);
  }

  get place(): string {
    return (this.#place ??= this.#findPlace());
  }

  /** A write waits for its lease to be renewed, so the two cannot share one client. */
  connect(isUrgent: boolean): Promise<Checkout> {
    const needsSpare = isUrgent && this.#hasOneClient && this.slots.isWriting;
    return checkOutInTime(needsSpare ? (this.#spare ??= spareOf(this.#pool)) : this.#pool);
  }

  async close(): Promise<void> {
    const spare = this.#spare;
    this.#spare = undefined;
    // A pool that has ended never answers those who were waiting. It hands out an idle client at the next tick.
    await setImmediate();
    await spare?.end();
  }

  /** Making a client only works out its settings. */
  #findPlace(): string {
    try {
      const { host, port, database = '' } = clientLike(this.#pool);
      return placeOf({ host, port, database });
    } catch {
      return "the pool's server";
    }
  }
}

import type { ConnectionOptions } from 'node:tls';
import type { Client, Pool } from 'pg';
import { ConnectionError } from '../support/errors.js';
import { Semaphore } from '../support/semaphore.js';
import { messageOf } from '../support/text.js';
import { classified } from '../support/transient.js';
import { PROBE_MS } from './delays.js';
import { loadPg } from './driver.js';
import { isTlsFailure, offersNoTls, sqlStateOf } from './driver-errors.js';
import { checkOut, type Checkout } from './pools.js';
import { placeOf, type Settings } from './settings.js';
import { transportsOf } from './tls.js';

const WRITERS = 8;
const RESERVED = 4;
/** pg_hba.conf has no line for this login, which may have one with TLS or without. */
const NO_RULE = '28000';

function unbound(): Error {
  const message =
    'PostgreSQL or pg offers no channel binding, which channel_binding=require asks for. It needs TLS, a SCRAM password and pg 8.14 or later.';
  return classified(new ConnectionError(message), 'permanent');
}

/** `pg` binds the channel only if the server offers that. Gives a test of whether it did. */
function insistOnBinding(client: Client): () => boolean {
  const { connection } = client;
  let isBound = false;
  const refuse = (): void => void connection.stream.destroy(unbound());
  connection.on('authenticationCleartextPassword', refuse).on('authenticationMD5Password', refuse);
  connection.on('authenticationSASL', ({ mechanisms }: { mechanisms: string[] }) => {
    if (!mechanisms.includes('SCRAM-SHA-256-PLUS') || !Reflect.get(client, 'enableChannelBinding')) refuse();
  });
  connection.on('authenticationSASLFinal', () => (isBound = true));
  return () => isBound;
}

function poolOf(settings: Settings, ssl: ConnectionOptions | false): Pool {
  const { host, port, user, database, connectTimeoutMs, keepAliveMs, channelBinding, parameters } = settings;
  const pg = loadPg();
  class TidyClient extends pg.Client {
    override connect(done?: unknown): never {
      const isAccepted = channelBinding === 'require' ? insistOnBinding(this) : () => true;
      return super.connect((failure: Error | null) => {
        const error = failure ?? (isAccepted() ? null : unbound());
        // The pool leaves the socket of a failed login open, which would keep the process alive.
        if (error) this.connection.stream.destroy();
        (done as (error: Error | null) => void)(error);
      }) as never;
    }

    override end(done?: unknown): never {
      // A silent server never closes its side.
      const deadline = setTimeout(() => this.connection.stream.destroy(), PROBE_MS).unref();
      this.connection.once('end', () => clearTimeout(deadline));
      return super.end(done as () => void) as never;
    }
  }
  const config = {
    Client: TidyClient,
    host,
    port,
    user,
    database,
    password: parameters.password,
    options: parameters.options,
    application_name: parameters.application_name ?? 'tidemark',
    ssl,
    enableChannelBinding: ssl !== false && channelBinding !== 'disable',
    connectionTimeoutMillis: connectTimeoutMs,
    keepAlive: keepAliveMs !== undefined,
    keepAliveInitialDelayMillis: keepAliveMs,
    max: WRITERS + RESERVED,
    allowExitOnIdle: true,
  };
  // The pool drops an idle client that breaks, and the next use makes a new one.
  return new pg.Pool(config).on('error', () => {});
}

/** Whether the other way, with TLS or without, is worth a try. Poolers say so only in words. */
function mayWorkOtherwise(error: unknown): boolean {
  const isTurnedAway =
    sqlStateOf(error) === NO_RULE || /^SSL required$|SSL connection is required/.test(messageOf(error));
  return isTurnedAway || offersNoTls(error) || isTlsFailure(error);
}

/** Clients that we open ourselves. `sslmode` may allow two ways to connect, and each has a pool. */
export class OwnPool {
  readonly place: string;
  readonly slots = new Semaphore(WRITERS + RESERVED, RESERVED);
  readonly #settings: Settings;
  readonly #connecting = new Set<Promise<Checkout>>();
  #pools: Pool[] | undefined;

  constructor(settings: Settings) {
    this.#settings = settings;
    this.place = placeOf(settings);
  }

  connect(): Promise<Checkout> {
    const connecting = this.#connect().finally(() => this.#connecting.delete(connecting));
    this.#connecting.add(connecting);
    return connecting;
  }

  async #connect(): Promise<Checkout> {
    const { parameters, host } = this.#settings;
    const pools = (this.#pools ??= transportsOf(parameters, host).map((ssl) => poolOf(this.#settings, ssl)));
    const [first, second] = pools[1]?.idleCount ? [pools[1], pools[0]] : pools;
    try {
      return await checkOut(first);
    } catch (error) {
      if (!second || !mayWorkOtherwise(error)) throw error;
      return await checkOut(second).catch((next) => {
        const saysLess = offersNoTls(next) || (sqlStateOf(next) === NO_RULE && !offersNoTls(error));
        throw saysLess ? error : next;
      });
    }
  }

  async close(): Promise<void> {
    const pools = this.#pools ?? [];
    this.#pools = undefined;
    // A pool that has ended never answers those who were waiting.
    await Promise.allSettled(this.#connecting);
    await Promise.all(pools.map((pool) => pool.end()));
  }
}

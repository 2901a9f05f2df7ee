import type { Socket } from 'node:net';
import type { Client, Pool, PoolClient, PoolConfig } from 'pg';

/** A client, and the pool that it goes back to. */
export interface Checkout {
  readonly client: PoolClient;
  readonly pool: Pool;
}

export async function checkOut(pool: Pool): Promise<Checkout> {
  return { client: await pool.connect(), pool };
}

/** A client with the pool's settings, which is not connected and takes no place in the pool. */
export function clientLike(pool: Pool): Client {
  const Own = Reflect.get(pool, 'Client') as new (config: PoolConfig) => Client;
  return new Own(pool.options);
}

/** A client of `pg-native` has none. */
export function socketOf(client: Client | PoolClient): Socket | undefined {
  return (client as Partial<Client>).connection?.stream as Socket | undefined;
}

/** Closes a client without waiting for the server's goodbye, which may never come. */
export function discard(client: PoolClient): void {
  client.on('error', () => {}).release(true);
  socketOf(client)?.destroy();
}

/** What has silenced one connection has often silenced all, and finding that out for each would take minutes. */
export function discardIdle(pool: Pool): void {
  for (let left = pool.idleCount - pool.waitingCount; left > 0; left--) pool.connect().then(discard, () => {});
}

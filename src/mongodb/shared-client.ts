import { MongoClient } from 'mongodb';
import { ConfigError } from '../support/errors.js';
import type { ClientFactory } from './settings.js';

const defaultFactory: ClientFactory = (uri) => new MongoClient(uri);
const open = new Set<SharedClient>();

/** One driver client for all connections with equal settings. It closes when it has been idle for a while. */
export class SharedClient {
  readonly client: Promise<MongoClient>;
  private readonly owners = new Set<object>();
  private uses = 0;
  private idleTimer: NodeJS.Timeout | undefined;

  private constructor(
    private readonly uri: string,
    private readonly factory: ClientFactory,
  ) {
    this.client = this.connect();
  }

  /** Starts a use, which `release` ends. */
  static acquire(owner: object, uri: string, factory: ClientFactory = defaultFactory): SharedClient {
    const shared =
      [...open].find((other) => other.uri === uri && other.factory === factory) ?? new SharedClient(uri, factory);
    open.add(shared);
    shared.owners.add(owner);
    shared.uses++;
    clearTimeout(shared.idleTimer);
    return shared;
  }

  /** Closes the owner's client at once, unless another connection shares it. */
  static async disown(owner: object): Promise<void> {
    const owned = [...open].filter((shared) => shared.owners.delete(owner) && shared.owners.size === 0);
    await Promise.all(owned.map((shared) => shared.close()));
  }

  release(keepAliveMs: number): void {
    if (--this.uses > 0 || !open.has(this)) return;
    this.idleTimer = setTimeout(() => void this.close(), keepAliveMs).unref();
  }

  private async connect(): Promise<MongoClient> {
    let client: MongoClient | undefined;
    try {
      // The extra turn lets `acquire` list this client before a factory that throws takes it off the list.
      const made = await this.factory(await Promise.resolve(this.uri));
      if (typeof made?.connect !== 'function')
        throw new ConfigError('MongoDB: clientFactory gave no client. Return new MongoClient(uri, options) from it.');
      client = made;
      return await client.connect();
    } catch (error) {
      open.delete(this);
      await client?.close();
      throw error;
    }
  }

  private async close(): Promise<void> {
    open.delete(this);
    clearTimeout(this.idleTimer);
    // A client that never connected has been reported to its users already.
    await this.client.then((client) => client.close()).catch(() => {});
  }
}

import { MongoClient } from 'mongodb';
import { ConfigError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { handlesOf, type Handle } from './internals.js';
import type { ClientFactory } from './settings.js';
import { Watchdog } from './watchdog.js';

const defaultFactory: ClientFactory = (uri) => new MongoClient(uri);
const open = new Set<SharedClient>();
/** The driver makes new timers and sockets as it goes, so they are unrefed again and again. */
const UNREF_INTERVAL_MS = 250;

/** One driver client for all connections with equal settings. It closes when it has been idle for a while. */
export class SharedClient {
  readonly client: Promise<MongoClient>;
  private readonly owners = new Set<object>();
  private uses = 0;
  private pausedUses = 0;
  private isRetired = false;
  private connected: MongoClient | undefined;
  private idleTimer: NodeJS.Timeout | undefined;
  private unrefTimer: NodeJS.Timeout | undefined;
  private readonly unrefed = new Set<Handle>();

  private constructor(
    private readonly uri: string,
    private readonly factory: ClientFactory,
    logger: Log,
  ) {
    this.client = this.connect(logger);
  }

  /** Starts a use, which `release` ends. */
  static acquire(owner: object, uri: string, logger: Log, factory: ClientFactory = defaultFactory): SharedClient {
    const shared =
      [...open].find((other) => other.uri === uri && other.factory === factory) ??
      new SharedClient(uri, factory, logger);
    open.add(shared);
    shared.owners.add(owner);
    shared.uses++;
    shared.holdProcessIfBusy();
    clearTimeout(shared.idleTimer);
    return shared;
  }

  /** Closes the owner's client at once, unless another connection shares it. */
  static async disown(owner: object): Promise<void> {
    const owned = [...open].filter((shared) => shared.owners.delete(owner) && shared.owners.size === 0);
    await Promise.all(owned.map((shared) => shared.close()));
  }

  /** Gives later uses a new client. The owner's present one closes with its last use. */
  static retire(owner: object): void {
    for (const shared of open) {
      if (!shared.owners.has(owner)) continue;
      open.delete(shared);
      shared.isRetired = true;
      if (shared.uses === 0) void shared.close();
    }
  }

  release(keepAliveMs: number): void {
    this.uses--;
    this.holdProcessIfBusy();
    if (this.uses === 0 && this.isRetired) void this.close();
    if (this.uses > 0 || !open.has(this)) return;
    this.idleTimer = setTimeout(() => void this.close(), keepAliveMs).unref();
  }

  /** Gives the call that ends the pause. */
  pause(): () => void {
    this.pausedUses++;
    this.holdProcessIfBusy();
    return () => {
      this.pausedUses--;
      this.holdProcessIfBusy();
    };
  }

  /**
   * A slow consumer cannot be told from one that has left its iterator, and needs its cursor. So while all uses are
   * paused the client stays open, but does not keep the process alive.
   */
  private holdProcessIfBusy(): void {
    clearInterval(this.unrefTimer);
    for (const handle of this.unrefed) handle.ref();
    this.unrefed.clear();
    if (this.uses === 0 || this.pausedUses < this.uses || !open.has(this)) return;
    this.unrefTimer = setInterval(() => {
      if (!process.listeners('beforeExit').includes(SharedClient.closeAbandoned))
        process.once('beforeExit', SharedClient.closeAbandoned);
      this.unrefed.clear();
      for (const handle of handlesOf(this.connected!)) {
        handle.unref();
        this.unrefed.add(handle);
      }
    }, UNREF_INTERVAL_MS).unref();
  }

  /** Frees the cursors of abandoned reads, which the server would keep for half an hour. */
  private static closeAbandoned(this: void): void {
    for (const shared of open) if (shared.unrefed.size > 0) void shared.close();
  }

  private async connect(logger: Log): Promise<MongoClient> {
    let client: MongoClient | undefined;
    try {
      // The extra turn lets `acquire` list this client before a factory that throws takes it off the list.
      const made = (await this.factory(await Promise.resolve(this.uri))) as MongoClient;
      if (typeof made?.connect !== 'function')
        throw new ConfigError('MongoDB: clientFactory gave no client. Return new MongoClient(uri, options) from it.');
      client = made;
      return (this.connected = await Watchdog.of(client).connect(logger));
    } catch (error) {
      open.delete(this);
      if (client) await Watchdog.of(client).close();
      throw error;
    }
  }

  private async close(): Promise<void> {
    open.delete(this);
    clearTimeout(this.idleTimer);
    this.holdProcessIfBusy();
    // A client that never connected has been reported to its users already.
    await this.client.then((client) => Watchdog.of(client).close()).catch(() => {});
  }
}

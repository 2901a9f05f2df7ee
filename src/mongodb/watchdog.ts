import type { MongoClient } from 'mongodb';
import type { Log } from '../support/logger.js';
import { getOrAdd } from '../support/objects.js';
import { printable } from '../support/text.js';
import {
  closeTopology,
  cut,
  onNewConnection,
  serversOf,
  trafficOf,
  type DriverConnection,
  type DriverServer,
} from './internals.js';
import { probe } from './probe.js';
import { CLOSE_TIMEOUT_MS, LOOK_MS } from './watchdog-limits.js';

/** After how many looks without a sign of life the server is asked about a request, a login is cut, and so on. */
const LOOKS = { probe: 3, login: 5, lateHeartbeat: 3, unknown: 75 };
/** A reply may be on its way when the server first says that it has no such request. */
const MAX_ABSENCES = 2;

/** A wait in which no byte has moved. */
interface Silence {
  readonly traffic: string;
  looks: number;
  absences: number;
}

const watchdogs = new WeakMap<MongoClient, Watchdog>();

/**
 * Cuts the connections of a client that have gone silent, so that their requests fail as after any network fault. A
 * timeout cannot tell those from a slow query, so it asks the server. A request that is answered soon costs nothing.
 */
export class Watchdog {
  private readonly users = new Set<{ logger: Log }>();
  /** With those that have left the deployment while a request was out. */
  private readonly servers = new Set<DriverServer>();
  private readonly probing = new Set<DriverServer>();
  private readonly logins = new Set<DriverConnection>();
  private readonly silences = new WeakMap<DriverConnection, Silence>();
  private timer: NodeJS.Timeout | undefined;
  /** A borrowed client has requests of the user's too, so only those that are known to be dead are cut. */
  private isOwn = false;
  private unknownLooks = LOOKS.unknown;

  private constructor(private readonly client: MongoClient) {}

  static of(client: MongoClient): Watchdog {
    return getOrAdd(watchdogs, client, () => new Watchdog(client));
  }

  /** Connects a client that tidemark owns. */
  async connect(logger: Log): Promise<MongoClient> {
    this.isOwn = true;
    onNewConnection(this.client, (connection) => {
      this.forgetEndedLogins();
      this.logins.add(connection);
    });
    const unwatch = this.watch(logger);
    try {
      return await this.client.connect();
    } finally {
      unwatch();
    }
  }

  /** Closes it. The server ends by itself any cursor or session that it is not told of in time. */
  async close(): Promise<void> {
    const cutAll = (): void => {
      closeTopology(this.client);
      this.forgetEndedLogins();
      for (const connection of [...this.logins, ...[...this.servers].flatMap(requestsOn)])
        cut(connection, 'the client was closed');
    };
    this.updateServers();
    const timer = setInterval(cutAll, CLOSE_TIMEOUT_MS);
    try {
      await this.client.close();
    } finally {
      clearInterval(timer);
      cutAll();
    }
  }

  /** Gives the call that ends this watch. */
  watch(logger: Log): () => void {
    const user = { logger };
    this.users.add(user);
    this.updateServers();
    this.timer ??= setInterval(() => this.look(), LOOK_MS).unref();
    return () => void this.users.delete(user);
  }

  private look(): void {
    if (this.users.size === 0) {
      clearInterval(this.timer);
      this.timer = undefined;
      return;
    }
    this.updateServers();
    for (const server of this.servers) {
      const suspects = requestsOn(server).filter((connection) => this.countLook(connection) >= LOOKS.probe);
      if (suspects.length > 0 && !this.probing.has(server)) void this.examine(server, suspects);
      if (this.isOwn) this.lookAtMonitor(server);
    }
    this.forgetEndedLogins();
    // The driver limits the time to connect and to say hello, but not the login after that.
    for (const login of this.logins)
      if (login.hello && this.countLook(login) >= LOOKS.login) cut(login, 'the server did not answer the login');
  }

  /** At its own timeout for a heartbeat, the driver would break off every request to that server. */
  private lookAtMonitor({ monitor }: DriverServer): void {
    const limit = this.client.options.heartbeatFrequencyMS / LOOK_MS + LOOKS.lateHeartbeat;
    if (monitor?.connection && this.countLook(monitor.connection) >= limit)
      cut(monitor.connection, 'the server sent no heartbeat');
  }

  /** Gives the number of looks for which a connection has been waiting in silence. */
  private countLook(connection: DriverConnection): number {
    const traffic = trafficOf(connection);
    if (traffic === undefined) return 0;
    const silence = this.silences.get(connection);
    if (silence?.traffic === traffic) return ++silence.looks;
    this.silences.set(connection, { traffic, looks: 0, absences: 0 });
    return 0;
  }

  private async examine(server: DriverServer, suspects: readonly DriverConnection[]): Promise<void> {
    const silences = new Map(suspects.map((connection) => [connection, this.silences.get(connection)!]));
    this.probing.add(server);
    const stateOf = await probe(server);
    this.probing.delete(server);
    const unknownLooks = this.isOwn && !this.client.options.socketTimeoutMS ? this.unknownLooks : Infinity;
    const dead: DriverConnection[] = [];
    for (const [connection, silence] of silences) {
      if (trafficOf(connection) !== silence.traffic) continue;
      const state = connection.closed ? 'absent' : stateOf(connection);
      if (state === 'working') {
        silence.looks = 0;
        silence.absences = 0;
      } else if (state === 'absent') {
        if (++silence.absences >= MAX_ABSENCES) dead.push(connection);
      } else if (silence.looks >= unknownLooks) {
        // It may have been a slow query, whose next attempt must get further.
        this.unknownLooks = 2 * unknownLooks;
        dead.push(connection);
      }
    }
    if (dead.length > 0) this.replace(server, dead);
  }

  private replace({ pool, description }: DriverServer, dead: readonly DriverConnection[]): void {
    // What silenced these may have silenced the idle ones, and each would take as long to find out.
    for (const idle of pool?.connections ?? []) idle.destroy();
    for (const connection of dead) cut(connection, 'the connection went silent');
    const address = description?.address ?? '';
    const [user] = this.users;
    user?.logger.warn(
      `A connection to MongoDB at ${printable(address)} went silent, and was closed. If this recurs, check the firewalls and proxies on the way.`,
      'connectionSilent',
      { address },
    );
  }

  private updateServers(): void {
    for (const server of this.servers)
      if (server.pool?.closed && requestsOn(server).length === 0) this.servers.delete(server);
    for (const server of serversOf(this.client)) this.servers.add(server);
  }

  private forgetEndedLogins(): void {
    for (const login of this.logins) if (login.established || login.closed) this.logins.delete(login);
  }
}

function requestsOn({ pool }: DriverServer): DriverConnection[] {
  return [...(pool?.checkedOut ?? [])];
}

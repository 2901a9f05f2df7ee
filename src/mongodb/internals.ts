import type { Socket } from 'node:net';
import { MongoNetworkError, type Document, type MongoClient, type ServerApi } from 'mongodb';

/** A socket or a timer, which keeps the process alive unless it is told not to. */
export interface Handle {
  ref(): unknown;
  unref(): unknown;
}

interface SocketHandle {
  writeQueueSize?: number;
  /** The TCP handle under one of TLS. */
  _parent?: SocketHandle;
}

// These are private members of the driver. Any of them may be gone in another version.

export interface DriverConnection {
  socket?: Socket & { _handle?: SocketHandle };
  hello?: Document | null;
  /** Set once it has logged in. */
  established?: boolean;
  closed?: boolean;
  /** Set while it waits for a reply. */
  dataEvents?: object | null;
  serverApi?: ServerApi;
  command(namespace: { db: string }, command: Document, options: object): Promise<Document>;
  destroy(): void;
}

type ConnectionClass = new (socket: Socket, options: object) => DriverConnection;

interface DriverPool {
  options?: { connectionType?: ConnectionClass };
  closed?: boolean;
  /** The idle ones. */
  connections?: Iterable<DriverConnection>;
  checkedOut?: Iterable<DriverConnection>;
  minPoolSizeTimer?: Handle;
  /** Connects and logs in. The connection is the caller's, and does not count towards the pool's size. */
  createConnection?(done: (error: unknown, connection?: DriverConnection) => void): void;
}

export interface DriverServer {
  description?: { address: string; type: string };
  pool?: DriverPool;
  monitor?: {
    connectOptions?: { connectionType?: ConnectionClass };
    connection?: DriverConnection;
    monitorId?: { timerId?: Handle };
    rttPinger?: { connection?: DriverConnection; monitorId?: Handle };
  };
}

interface ClientInternals {
  topology?: { close?(): void; s?: { servers?: Map<string, DriverServer>; srvPoller?: { _timeout?: Handle } } };
}

export function serversOf(client: MongoClient): DriverServer[] {
  return [...((client as ClientInternals).topology?.s?.servers?.values() ?? [])];
}

/** Ends a client's monitors and pools, and fails whatever waits for a server to be selected. */
export function closeTopology(client: MongoClient): void {
  (client as ClientInternals).topology?.close?.();
}

/** The sockets and timers that a client has at this moment. */
export function handlesOf(client: MongoClient): Handle[] {
  const ofServers = serversOf(client).flatMap(({ pool, monitor }) => [
    ...[...(pool?.connections ?? []), ...(pool?.checkedOut ?? [])].map((each) => each.socket),
    pool?.minPoolSizeTimer,
    monitor?.connection?.socket,
    monitor?.monitorId?.timerId,
    monitor?.rttPinger?.connection?.socket,
    monitor?.rttPinger?.monitorId,
  ]);
  const poller = (client as ClientInternals).topology?.s?.srvPoller?._timeout;
  return [...ofServers, poller].filter((handle): handle is Handle => typeof handle?.unref === 'function');
}

/** Tells of each connection as soon as it has a socket, since a pool or a monitor lists it only after its handshake. */
export function onNewConnection(client: MongoClient, listener: (connection: DriverConnection) => void): void {
  const seen = new WeakSet<DriverPool>();
  client.on?.('connectionPoolCreated', () => {
    for (const { pool, monitor } of serversOf(client)) {
      const Base = pool?.options?.connectionType;
      if (!Base || seen.has(pool)) continue;
      seen.add(pool);
      class Announced extends Base {
        constructor(socket: Socket, options: object) {
          super(socket, options);
          listener(this);
        }
      }
      pool.options = { ...pool.options, connectionType: Announced };
      if (monitor?.connectOptions) monitor.connectOptions = { ...monitor.connectOptions, connectionType: Announced };
    }
  });
}

/** A text that changes whenever bytes move. Undefined for a connection that waits for nothing. */
export function trafficOf({ socket, dataEvents }: DriverConnection): string | undefined {
  if (!socket || (!dataEvents && socket.listenerCount('drain') === 0)) return undefined;
  const unsent = (socket._handle?._parent ?? socket._handle)?.writeQueueSize;
  return `${socket.bytesRead} ${socket.bytesWritten} ${unsent}`;
}

/** Fails a connection's request as a reset would. Closing the socket would not end the driver's wait to send. */
export function cut({ socket }: DriverConnection, why: string): void {
  socket?.emit('error', new MongoNetworkError(why));
  socket?.destroy();
}

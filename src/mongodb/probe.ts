import type { Document } from 'mongodb';
import { abortable } from '../support/abort.js';
import { serverCodeOf } from './driver-errors.js';
import type { DriverConnection, DriverServer } from './internals.js';
import { isRouter } from './hello.js';
import { PROBE_TIMEOUT_MS } from './watchdog-limits.js';

/** What a server does for a connection. It is `absent` if the server has no request of it, or is gone. */
export type RequestState = 'working' | 'absent' | 'unknown';

const ADMIN = { db: 'admin', toString: () => 'admin.$cmd' };

/** Asks a server what it is working on. That takes a new connection, since the pool may be full, or silent too. */
export async function probe(server: DriverServer): Promise<(connection: DriverConnection) => RequestState> {
  const signal = AbortSignal.timeout(PROBE_TIMEOUT_MS);
  let own: DriverConnection | undefined;
  try {
    own = await abortable(connectTo(server), signal, (late) => late.destroy());
    const operations = await abortable(operationsOn(own), signal);
    const busy = new Set(operations.map(({ connectionId }) => Number(connectionId)));
    const isBusy = ({ hello }: DriverConnection): boolean => busy.has(Number(hello?.connectionId));
    // A list that lacks this very request numbers connections in another way, as behind a proxy.
    if (!isBusy(own)) return () => 'unknown';
    const asked = processOf(own);
    return (connection) => {
      if (processOf(connection) === asked) return isBusy(connection) ? 'working' : 'absent';
      // A member with a new process has restarted. Routers may share one address.
      return isRouter(connection.hello ?? {}) ? 'unknown' : 'absent';
    };
  } catch (error) {
    // A pool that is paused throws away a new connection, though the server has answered on it.
    const hasAnswered = own !== undefined || (error as Error).name === 'MongoPoolClearedError';
    // A server that takes no more connections, or refuses the question, may still work for the others.
    const isGone = server.pool?.closed || (!hasAnswered && server.description?.type === 'Unknown');
    return () => (isGone ? 'absent' : 'unknown');
  } finally {
    own?.destroy();
  }
}

function processOf({ hello }: DriverConnection): string {
  return String(hello?.topologyVersion?.processId);
}

function connectTo({ pool }: DriverServer): Promise<DriverConnection> {
  return new Promise((resolve, reject) =>
    pool!.createConnection!((error, connection) => (connection ? resolve(connection) : reject(error))),
  );
}

/** The operations of this user, which need no privilege. A router gives its own, and not those of its shards. */
async function operationsOn(connection: DriverConnection): Promise<Document[]> {
  // The Stable API has no such question, and this connection serves nothing else.
  connection.serverApi &&= { version: connection.serverApi.version };
  const ask = (command: Document): Promise<Document> =>
    connection.command(ADMIN, command, { readPreference: 'primaryPreferred' });
  try {
    const pipeline = [
      { $currentOp: { allUsers: false, localOps: true } },
      { $group: { _id: '$connectionId' } },
      { $project: { connectionId: '$_id' } },
    ];
    return (await ask({ aggregate: 1, pipeline, cursor: { batchSize: 1_000_000 } })).cursor.firstBatch;
  } catch (error) {
    if (serverCodeOf(error) === undefined || isRouter(connection.hello ?? {})) throw error;
    // Atlas's shared tiers have only the older command.
    return (await ask({ currentOp: 1, $ownOps: true })).inprog;
  }
}

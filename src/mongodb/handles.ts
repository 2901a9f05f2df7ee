import type { MongoClient } from 'mongodb';

/** A socket or a timer, which keeps the process alive unless it is told not to. */
export interface Handle {
  ref(): unknown;
  unref(): unknown;
}

interface ConnectionInternals {
  socket?: Handle;
}

/** Private members of the driver. Any of them may be gone in another version. */
interface ClientInternals {
  topology?: { s?: { servers?: Map<string, ServerInternals>; srvPoller?: { _timeout?: Handle } } };
}

interface ServerInternals {
  pool?: {
    connections?: Iterable<ConnectionInternals>;
    checkedOut?: Iterable<ConnectionInternals>;
    minPoolSizeTimer?: Handle;
  };
  monitor?: {
    connection?: ConnectionInternals;
    monitorId?: { timerId?: Handle };
    rttPinger?: { connection?: ConnectionInternals; monitorId?: Handle };
  };
}

/** The sockets and timers that a client has at this moment. */
export function handlesOf(client: MongoClient): Handle[] {
  const { servers, srvPoller } = (client as ClientInternals).topology?.s ?? {};
  const ofServers = [...(servers?.values() ?? [])].flatMap(({ pool, monitor }) => [
    ...[...(pool?.connections ?? []), ...(pool?.checkedOut ?? [])].map((each) => each.socket),
    pool?.minPoolSizeTimer,
    monitor?.connection?.socket,
    monitor?.monitorId?.timerId,
    monitor?.rttPinger?.connection?.socket,
    monitor?.rttPinger?.monitorId,
  ]);
  return [...ofServers, srvPoller?._timeout].filter((handle): handle is Handle => typeof handle?.unref === 'function');
}

import { setTimeout } from 'node:timers/promises';
import type { Db, Document } from 'mongodb';
import { abortable } from '../support/abort.js';

export interface WireWriteConcern {
  readonly w?: number | string;
  readonly j?: boolean;
  readonly wtimeout?: number;
}

const POLL_MS = 2000;
/** How long members may be down, which is about what a restart takes. */
const MAX_DOWNTIME_MS = 10_000;
/** How long replication may stand still in a set with an arbiter, by whether the members' states are hidden or healthy. */
const STANDSTILL_MS = { hidden: 30_000, healthy: 120_000 };
const PRIMARY = 1;
const SECONDARY = 2;

/** The primary has a write, and cannot pass it on to enough members. */
export class StalledWrite extends Error {}

/**
 * Runs a write, and gives it up once its write concern is out of reach. With an arbiter, a member stays primary without
 * a majority to write to, and the server then waits forever. A timeout would cut off slow writes too.
 */
export async function watchingReplication<Result>(
  db: Db,
  concern: WireWriteConcern | undefined,
  write: (signal: AbortSignal | undefined) => Promise<Result>,
): Promise<Result> {
  if (concern?.wtimeout || concern?.w === 0 || concern?.w === 1) return write(undefined);
  const stall = new AbortController();
  let isDone = false;
  const timer = globalThis.setTimeout(async () => {
    const reason = await findStall(db, concern?.w, () => isDone);
    if (reason && !isDone) stall.abort(new StalledWrite(reason));
  }, POLL_MS);
  try {
    return await abortable(write(stall.signal), stall.signal);
  } finally {
    isDone = true;
    clearTimeout(timer);
  }
}

async function findStall(db: Db, given: WireWriteConcern['w'], isDone: () => boolean): Promise<string | undefined> {
  const ask = (name: string): Promise<Document | undefined> =>
    db
      .admin()
      .command({ [name]: 1 })
      .catch(() => undefined);
  const w = given ?? (await ask('getDefaultRWConcern'))?.defaultWriteConcern?.w;
  if (w === undefined || w === 1) return undefined;
  let lastState = '';
  let since = 0;
  for (; !isDone(); await setTimeout(POLL_MS, undefined, { ref: false })) {
    const [hello, status] = await Promise.all([ask('hello'), ask('replSetGetStatus')]);
    if (!hello) continue;
    if (!hello.setName) return undefined;
    const committed = hello.lastWrite?.majorityOpTime?.ts;
    const isBehind = !committed || hello.lastWrite.opTime.ts.greaterThan(committed);
    const up = status?.members.filter(({ state }: Document) => state === PRIMARY || state === SECONDARY).length;
    const needed = typeof w === 'number' ? w : status?.writeMajorityCount;
    const isShort = up < needed;
    const state = isShort ? 'short' : isBehind && hello.arbiters ? `at ${committed}` : '';
    if (state !== lastState) since = performance.now();
    lastState = state;
    const limit = isShort ? MAX_DOWNTIME_MS : STANDSTILL_MS[status ? 'healthy' : 'hidden'];
    if (!state || performance.now() - since < limit) continue;
    const fault = isShort
      ? `w ${JSON.stringify(w)} needs ${needed} members that hold data, and the set has ${up} up`
      : `no write has reached a majority for ${limit / 1000} seconds`;
    return hello.arbiters ? `${fault} (an arbiter votes, but holds no data)` : fault;
  }
  return undefined;
}

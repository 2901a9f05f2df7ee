import { setTimeout } from 'node:timers/promises';
import type { Db, Document } from 'mongodb';
import { abortable } from '../support/abort.js';
import type { WireWriteConcern } from './write-channel.js';

const POLL_MS = 2000;
/** How long members may be down, which is about what a restart takes. */
const PATIENCE_MS = 10_000;
/** How long replication may stand still in a set with an arbiter, where the state of the members is hidden or looks well. */
const STANDSTILL_MS = { hidden: 30_000, well: 120_000 };
const [PRIMARY, SECONDARY] = [1, 2];

/** The primary has a write, and cannot pass it on to enough members. */
export class StalledWrite extends Error {}

/**
 * Runs a write, and gives it up once its write concern is out of reach. An arbiter keeps a primary in office that has
 * no majority to write to, and the server then waits without end. A timeout would cut off slow writes too.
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
  let [lastState, since] = ['', 0];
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
    if (state !== lastState) [lastState, since] = [state, performance.now()];
    const patience = isShort ? PATIENCE_MS : STANDSTILL_MS[status ? 'well' : 'hidden'];
    if (!state || performance.now() - since < patience) continue;
    const fault = isShort
      ? `w ${JSON.stringify(w)} needs ${needed} members that hold data, and the set has ${up} up`
      : `no write has reached a majority for ${patience / 1000} seconds`;
    return hello.arbiters ? `${fault} (an arbiter votes, but holds no data)` : fault;
  }
  return undefined;
}

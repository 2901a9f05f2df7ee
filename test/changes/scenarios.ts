// Each scenario runs random traffic on `items` beside a follower process, and expects the copy to end equal to the source.
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import type { Db, MongoClient } from 'mongodb';
import { expect, vi } from 'vitest';
import type { Follower, News } from '../processes/follow-stock.js';
import { startProgram } from '../support/processes.js';
import { tempFolder } from '../support/temp-folder.js';
import type { Copy } from './copies.js';
import { WHERE } from './stock.js';
import { drawn, startTraffic } from './traffic.js';

export interface SourceDatabase {
  /** With the database in its path. */
  readonly uri: string;
  readonly client: MongoClient;
  readonly db: Db;
}

const SEED = Number(process.env.TRAFFIC_SEED ?? 1);
const KILLS = 8;

function comparable(rows: Record<string, any>[]) {
  return rows.map(({ slot, region, n, note }) => [slot, region, n, note ?? null]).sort((a, b) => a[0] - b[0]);
}

async function begin({ uri, client, db }: SourceDatabase, copy: Copy) {
  const items = db.collection<any>('items');
  const traffic = await startTraffic(client, items, SEED, copy.idOf);
  const state = await tempFolder();

  function start(settings: Pick<Follower, 'leaseMs' | 'pausesAt'>) {
    const program = startProgram(copy.program, { uri, state, address: copy.address, ...settings } satisfies Follower);
    const windows: string[] = [];
    const warnings: string[] = [];
    let hasPaused = false;
    const listen = async (): Promise<never> => {
      for (;;) {
        const news: News = await program.next();
        if (news === 'written') hasPaused = true;
        else if ('window' in news) windows.push(news.window);
        else warnings.push(news.warning);
      }
    };
    let failure: unknown;
    Promise.all([listen(), traffic.ended]).catch((error) => (failure = error));
    /** Fails at once if the follower ends or the traffic fails. */
    async function until(check: () => unknown, interval = 5): Promise<void> {
      await vi.waitFor(async () => failure ?? (await check()), { timeout: 60_000, interval });
      if (failure) throw failure;
    }
    function windowsMore(count: number): Promise<void> {
      const goal = windows.length + count;
      return until(() => expect(windows.length).toBeGreaterThanOrEqual(goal));
    }
    const paused = () => until(() => expect(hasPaused).toBe(true));
    return { kill: program.kill, windows, warnings, until, windowsMore, paused };
  }

  async function expectEqual(follower: ReturnType<typeof start>): Promise<void> {
    await traffic.stop();
    const expected = comparable(await items.find(WHERE).toArray());
    expect(expected.length).toBeGreaterThan(300);
    const check = async () => expect(comparable(await copy.rows())).toEqual(expected);
    await follower.until(check, 200);
    await follower.kill();
    await check();
  }
  return { start, expectEqual };
}

/** Each follower is killed in one of its first windows: after some milliseconds, or between the write and the save. */
export async function killAtRandom(source: SourceDatabase, copy: Copy): Promise<void> {
  const { start, expectEqual } = await begin(source, copy);
  const fates = drawn(fc.record({ window: fc.nat(4), afterMs: fc.option(fc.nat(40), { freq: 2 }) }), SEED);
  const killedIn: string[] = [];
  const hasSeenEnough = () => killedIn.length >= KILLS && killedIn.slice(-3).every((kind) => kind === 'changes');
  while (!hasSeenEnough()) {
    // The first kill leaves rows in the target before any window has been saved.
    const { window, afterMs } = killedIn.length === 0 ? { window: 0, afterMs: null } : fates.next().value;
    const follower = start({ leaseMs: 100, pausesAt: afterMs === null ? window : undefined });
    if (afterMs === null) await follower.paused();
    else await follower.windowsMore(window + 1).then(() => sleep(afterMs));
    await follower.kill();
    killedIn.push(follower.windows.at(-1)!);
    // Chance alone seldom deletes a row that an unsaved window has just written.
    const slots = (await copy.rows()).slice(-5).map(({ slot }) => slot);
    await source.db.collection('items').deleteMany({ slot: { $in: slots } });
  }
  expect(killedIn).toContain('first copy');
  await expectEqual(start({ leaseMs: 100 }));
}

/** A standby takes over from a follower that is killed, and is then relieved in turn. */
export async function handOver(source: SourceDatabase, copy: Copy): Promise<void> {
  const { start, expectEqual } = await begin(source, copy);
  // Long enough that a busy machine does not make a living holder seem dead.
  const leaseMs = 2000;
  let holder = start({ leaseMs });
  await holder.windowsMore(1);
  for (let turn = 0; turn < 2; turn++) {
    const standby = start({ leaseMs });
    await standby.until(() => expect(standby.warnings.join()).toContain('stands by'));
    await holder.windowsMore(1);
    expect(standby.windows).toEqual([]);
    await holder.kill();
    await (holder = standby).windowsMore(3);
  }
  await expectEqual(holder);
}

/** One follower lives through each upheaval. The first begins during its first copy. */
export async function liveThrough(
  source: SourceDatabase,
  copy: Copy,
  upheavals: (() => Promise<unknown>)[],
): Promise<void> {
  const { start, expectEqual } = await begin(source, copy);
  const follower = start({ leaseMs: 15_000 });
  await follower.windowsMore(1);
  for (const upheaval of upheavals) {
    await upheaval();
    const changes = () => follower.windows.filter((kind) => kind === 'changes').length;
    const goal = changes() + 2;
    await follower.until(() => expect(changes()).toBeGreaterThanOrEqual(goal));
  }
  await expectEqual(follower);
}

import { once } from 'node:events';
import { writeFile } from 'node:fs/promises';
import { createServer, type AddressInfo } from 'node:net';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import fc from 'fast-check';
import { BSON, type Db } from 'mongodb';
import { FileHWMStore } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { itemsUpTo } from '../changes/mirror.js';
import { drawn, startTraffic } from '../changes/traffic.js';
import { freshDatabase } from '../support/database.js';
import { startCommand } from '../support/processes.js';
import { range } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { expectCopies, following, soon, streamOf } from './following.js';
import { jobFrom } from './job-files.js';

const SEED = Number(process.env.TRAFFIC_SEED ?? 1);

const namesUpTo = (count: number) => range(count).map((n) => `c${n}`);
const withLongIds = (count: number, length: number) =>
  range(count).map((n) => ({ _id: String(n).padEnd(length, '.'), n }));

async function shop(streams: ReturnType<typeof streamOf>[], store: object = { collection: 'marks' }) {
  const database = await freshDatabase();
  const { db, uri, warnings } = database;
  const names = [...new Set(streams.map(({ reader }) => reader.source))];
  await Promise.all(names.map((name) => db.collection<any>(name).insertMany(itemsUpTo(3))));
  const logger = { warn: (message: string) => void warnings.push(message) };
  const { job, folder } = await jobFrom({ store, streams }, { uri, logger });
  const change = (some: string[], n: number) =>
    Promise.all(some.map((name) => db.collection<any>(name).updateOne({ _id: 1 }, { $set: { n } })));
  return { ...database, job, folder, names, change };
}

/** What each open change stream of a database watches: a collection, or 1 for all. */
async function watched(db: Db): Promise<unknown[]> {
  const command = 'cursor.originatingCommand';
  const own = { [`${command}.$db`]: db.databaseName, [`${command}.pipeline.$changeStream`]: { $exists: true } };
  const stages = [{ $currentOp: { idleCursors: true } }, { $match: own }];
  const found = await db.client.db('admin').aggregate(stages).toArray();
  return found.map(({ cursor }) => cursor.originatingCommand.aggregate);
}

describe('the streams of a job that is followed', () => {
  it('share one change stream, and go on when a collection is dropped, renamed or replaced', async () => {
    const { job, db, names, change } = await shop(namesUpTo(12).map((name) => streamOf(name)));
    const { failures, stop } = following(job);
    await expectCopies(db, names);
    await soon(() => watched(db)).toEqual([1]);

    await db.collection('c0').drop();
    await db.collection('c1').rename('c2', { dropTarget: true });
    await soon(failures).toEqual({
      c0: expect.stringContaining('the collection was dropped'),
      c1: expect.stringContaining('renamed'),
      c2: expect.stringContaining('replaced'),
    });
    const others = names.slice(3);
    await change(others, 1);
    await db.collection<any>('c3').deleteOne({ _id: 0 });
    await expectCopies(db, others);
    await soon(() => watched(db)).toEqual([1]);
    expect((await stop()).ok).toBe(false);
    expect(await watched(db)).toEqual([]);
  });

  it('copy again after their database is dropped, if they are told to', async () => {
    const target = await freshDatabase();
    const streams = namesUpTo(2).map((name) =>
      streamOf(name, { onHistoryLost: 'snapshot' }, { connection: { uri: target.uri } }),
    );
    const { job, db, names, change } = await shop(streams, { path: 'state' });
    const { failures } = following(job);
    await expectCopies(db, names, target.db);
    await db.dropDatabase();
    for (const name of names) await db.collection<any>(name).insertMany(itemsUpTo(5));
    await expectCopies(db, names, target.db);
    await change(names, 1);
    await expectCopies(db, names, target.db);
    await soon(() => watched(db)).toEqual([1]);
    expect(failures()).toEqual({});
  });

  it('stop within a transaction at marks from which a run or a follower takes exactly the rest', async () => {
    const { job, db, client, names } = await shop(namesUpTo(3).map((name, n) => streamOf(name, { maxChanges: 4 + n })));
    await job.run();
    await client.withSession((session) =>
      session.withTransaction(async () => {
        for (const _id of range(40))
          for (const name of names) await db.collection<any>(name).insertOne({ _id: _id + 3, n: 0 }, { session });
      }),
    );
    const totals: Record<string, number> = { c0: 0, c1: 0, c2: 0 };
    const add = ({ streams }: { streams: readonly any[] }) =>
      streams.forEach(({ name, rows }) => (totals[name] += rows));
    for (let stops = 0; stops < 2; stops++) {
      const { promise, resolve } = resolvers();
      const { stop } = following(job, (_, rows) => rows >= 8 && resolve(stop()));
      add(await promise);
    }
    expect(Math.max(...Object.values(totals))).toBeLessThan(40);
    add(await job.run());
    expect(totals).toEqual({ c0: 40, c1: 40, c2: 40 });
    await expectCopies(db, names);
  });

  it('notice a mark at an event that the oplog does not have', async () => {
    const { job, db, folder, change } = await shop(
      namesUpTo(2).map((name) => streamOf(name)),
      { path: 'state' },
    );
    await job.run();
    const changes = db.collection('c1').watch();
    await changes.tryNext();
    await change(['c1'], 1);
    const { _id: token, clusterTime } = await changes.next();
    await changes.close();
    const store = new FileHWMStore({ path: join(folder, 'state') });
    const mark = (await store.get('c0'))!;
    const state = JSON.parse(mark.edge!.known!.replace('changes1:', ''));
    state.token = Buffer.from(BSON.serialize(token as object)).toString('base64');
    const edge = { floor: clusterTime!, known: `changes1:${JSON.stringify(state)}` };
    await store.set({ ...mark, value: clusterTime!, edge }, mark.revision);
    await change(['c0', 'c1'], 2);

    const { failures } = following(job);
    await soon(failures).toEqual({ c0: expect.stringContaining('its position has left the oplog') });
    await expectCopies(db, ['c1']);
  });

  it('deliver changes while first copies are stuck, and keep their leases while they wait', async () => {
    const names = namesUpTo(9);
    const [live, ...large] = names;
    const { job, db, change, warnings } = await shop(
      names.map((name) => streamOf(name, { leaseMs: 2000, ...(name === live && { start: 'now' }) })),
    );
    const { promise, resolve } = resolvers();
    const stuck = new Set<string>();
    const { rows } = following(job, (stream) => stream !== live && stuck.add(stream) && promise);
    try {
      await soon(() => stuck.size).toBe(3);
      await soon(() => rows[live]).toBe(0);
      // The streams' records are in the same collection, under other ids.
      const tokens = () => db.collection<any>('marks.leases').distinct('token', { _id: { $in: names } });
      await soon(tokens).toHaveLength(names.length);
      const before = await tokens();
      await change([live], 1);
      await soon(() => rows[live]).toBe(1);
      await soon(async () => (await tokens()).filter((token) => before.includes(token))).toEqual([]);
      expect(stuck.size).toBe(3);
    } finally {
      resolve(undefined);
    }
    await expectCopies(db, large);
    expect(warnings).toEqual([]);
  });

  it('name the windows that hold up all others', async () => {
    const { job, db, names, change, warnings } = await shop(
      namesUpTo(7).map((name) => streamOf(name, { leaseMs: 1000 })),
    );
    await job.run();
    const { promise, resolve } = resolvers();
    const stuck = new Set<string>();
    const { rows } = following(job, (stream, count) => count > 0 && stuck.add(stream) && promise);
    try {
      await soon(() => Object.keys(rows)).toHaveLength(7);
      await change(names.slice(0, 6), 1);
      await soon(() => stuck.size).toBe(6);
      await change(['c6'], 1);
      await soon(() => warnings.at(-1)).toMatch(/marks "c0", "c1", "c2", "c3", "c4", "c5" have not ended/);
    } finally {
      resolve(undefined);
    }
    await expectCopies(db, names);
  });

  it('deliver early when the ids of all together take too much memory', async () => {
    const streams = namesUpTo(2).map((name) => streamOf(name, { start: 'now', intervalMs: 3_600_000 }));
    for (const { reader } of streams) reader.dfSchema = '_id ANY, n INT';
    const { job, db } = await shop(streams, { path: 'state' });
    const { rows } = following(job);
    await soon(() => rows).toEqual({ c0: 0, c1: 0 });
    await soon(() => watched(db)).toEqual([1]);
    // Each stays far below the limit of a single stream.
    for (const name of ['c0', 'c1']) await db.collection<any>(name).insertMany(withLongIds(2100, 8192));
    // The first count that takes more than half of 32 MiB.
    await soon(() => rows).toEqual({ c0: 0, c1: 2031 });
  });

  it('catch up on changes whose ids are too long for a full reply of the server', async () => {
    const streams = namesUpTo(2).map((name) => streamOf(name, { start: 'now' }));
    for (const { reader } of streams) reader.dfSchema = '_id ANY, n INT';
    const { job, db, warnings } = await shop(streams, { path: 'state' });
    await job.run();
    await db.collection<any>('c0').insertMany(withLongIds(7, 2 ** 20));
    const { rows, failures } = following(job);
    await soon(() => [rows, failures()]).toEqual([{ c0: 7, c1: 0 }, {}]);
    expect(warnings).toEqual([]);
  });

  it('go on while the target of others is away, and do not all warn of it', async () => {
    let attempts = 0;
    const server = createServer((socket) => (attempts++, socket.destroy()));
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close());
    const connection = {
      uri: `postgresql://postgres@127.0.0.1:${(server.address() as AddressInfo).port}/away?sslmode=disable`,
    };
    const away = namesUpTo(10).map((name) => streamOf(name, {}, { connection }));
    const { job, db, change, warnings } = await shop([...away, streamOf('live')]);
    const { stop } = following(job);
    await soon(() => attempts).toBeGreaterThan(20);
    await change(['live'], 1);
    await expectCopies(db, ['live']);
    await stop();
    expect(warnings.join('\n')).toMatch(/is held up.*\(And \d+ more warnings like this\.\)/);
  });

  it('lose nothing under random traffic, though they overflow and are killed', async () => {
    const { db, client, uri } = await freshDatabase();
    const cwd = await tempFolder();
    // The small windows overflow again and again, and each time their stream falls behind the others.
    const streams = [400, 150, 10].map((maxChanges, n) => streamOf(`c${n}`, { maxChanges, leaseMs: 200 }));
    const names = namesUpTo(3);
    const traffic = await Promise.all(
      names.map((name, n) => startTraffic(client, db.collection(name), SEED + n, (slot) => slot)),
    );
    await db.collection<any>('c2').deleteMany({ _id: { $gte: 16 } });
    await writeFile(join(cwd, 'job.yml'), JSON.stringify({ store: { collection: 'marks' }, streams }));
    const start = () => startCommand(['run', 'job.yml', '--follow'], { cwd, env: { MONGODB_URI: uri } });
    const saves = async () =>
      (await db.collection('marks').find().toArray()).reduce((sum, mark) => sum + mark.lastRevision, 0);
    const fates = drawn(fc.record({ more: fc.integer({ min: 5, max: 30 }), afterMs: fc.nat(40) }), SEED);
    for (let kills = 0; kills < 3; kills++) {
      const { more, afterMs } = fates.next().value;
      const goal = (await saves()) + more;
      const { child, ended } = start();
      await soon(saves).toBeGreaterThanOrEqual(goal);
      await sleep(afterMs);
      child.kill('SIGKILL');
      await ended;
    }
    const goal = (await saves()) + 20;
    const { output } = start();
    await soon(saves).toBeGreaterThanOrEqual(goal);
    await Promise.all(traffic.map(({ stop }) => stop()));
    await expectCopies(db, names);
    expect(output.stderr).not.toContain('failed');
  });
});

function resolvers() {
  let resolve!: (value: unknown) => void;
  return { promise: new Promise<any>((given) => (resolve = given)), resolve };
}

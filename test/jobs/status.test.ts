import { readdir } from 'node:fs/promises';
import { join } from 'node:path';
import { FileHWMStore, type Job } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { range } from '../support/reading.js';
import { jobFrom } from './job-files.js';

const quiet = { warn: () => {} };

function following(source: string, strategy: object = {}) {
  return {
    reader: { source, dfSchema: '_id INT', hwm: { name: source } },
    strategy: { type: 'changeStream', ...strategy },
    writer: { target: `${source}_copy` },
  };
}

async function shop(names: string[], streams: object[] = names.map((name) => following(name))) {
  const database = await freshDatabase();
  const collection = (name: string) => database.db.collection<any>(name);
  for (const name of names) await collection(name).insertOne({ _id: 0 });
  const { job, folder } = await jobFrom({ store: { path: 'state' }, streams }, { uri: database.uri, logger: quiet });
  return { ...database, collection, job, folder, store: new FileHWMStore({ path: join(folder, 'state') }) };
}

const statesOf = async (job: Job) => (await job.status()).streams.map(({ state }) => state);

it('gives the age of the oldest change that each stream has not delivered, and tells of lost positions', async () => {
  const { job, collection, folder } = await shop(['idle', 'busy', 'dropped', 'replaced']);
  expect(await job.status()).toMatchObject({ ok: true, streams: Array(4).fill({ state: 'neverRan', savedAt: null }) });
  expect((await job.status({ maxLagMs: 1e9 })).streams[0]).toMatchObject({
    ok: false,
    problem: expect.stringContaining('never run'),
  });
  expect(await readdir(folder)).toEqual(['job.yml']);

  await job.run();
  expect(await job.status({ maxLagMs: 0 })).toMatchObject({
    ok: true,
    streams: Array(4).fill({ state: 'current', lagMs: 0, savedAt: expect.any(Date), runner: null, notes: [] }),
  });

  const before = Date.now();
  await collection('busy').deleteOne({ _id: 0 });
  const after = Date.now();
  await collection('busy').insertMany(range(2500).map((_id) => ({ _id })));
  await collection('dropped').drop();
  await collection('other').insertOne({ _id: 0 });
  await collection('other').rename('replaced', { dropTarget: true });
  const askedAt = Date.now();
  const { ok, streams } = await job.status();
  expect([ok, ...streams]).toMatchObject([
    false,
    { ok: true, state: 'current', lagMs: 0, oplogLeftMs: expect.any(Number) },
    { ok: true, state: 'behind' },
    { ok: false, state: 'lost', problem: expect.stringMatching(/was dropped or renamed.*tidemark resync/) },
    { ok: false, state: 'lost', problem: expect.stringContaining('was replaced') },
  ]);
  expect(streams[1].lagMs).toBeGreaterThanOrEqual(askedAt - after - 1);
  expect(streams[1].lagMs).toBeLessThanOrEqual(Date.now() - before + 1);
  expect((await job.status({ maxLagMs: 0 })).streams[1].problem).toMatch(/lag of .* is above the limit of 0 s/);
});

it.for([[['items']], [['items', 'idle']]])(
  'tells a place inside a transaction from its end, in %j',
  async ([names]) => {
    const { job, client, collection } = await shop(
      names,
      names.map((name) => following(name, { maxChanges: 2 })),
    );
    await job.run();
    await client.withSession((session) =>
      session.withTransaction(() => collection('items').insertMany([{ _id: 1 }, { _id: 2 }, { _id: 3 }], { session })),
    );
    const seen: string[] = [];
    await job.run({ onProgress: async () => seen.push((await statesOf(job))[0]) });
    expect([...seen, (await statesOf(job))[0]]).toEqual(['behind', 'behind', 'current']);
  },
);

it('finds no lag behind a follower whose streams share the oplog', async () => {
  const { job, collection } = await shop(['a', 'b', 'idle']);
  const stop = new AbortController();
  const followed = job.follow({ signal: stop.signal });
  onTestFinished(async () => {
    stop.abort();
    await followed;
  });
  for (const name of ['a', 'b', 'a']) {
    await collection(name).updateOne({ _id: 0 }, { $inc: { n: 1 } });
    await expect
      .poll(async () => (await job.status()).streams, { timeout: 20_000 })
      .toMatchObject(Array(3).fill({ state: 'current', lagMs: 0, runner: { alive: true } }));
  }
});

it('shows a first copy, its runner, and that it has stalled', async () => {
  const { job, collection, store } = await shop([], [following('items', { maxChanges: 100 })]);
  await job.run();
  expect((await job.status({ maxLagMs: 0 })).streams).toMatchObject([{ ok: true, state: 'noSource' }]);
  await collection('items').insertMany(range(400).map((_id) => ({ _id })));
  expect((await job.status()).streams).toMatchObject([{ state: 'stalled', copy: { done: 0, total: 400 } }]);

  const onProgress = async ({ windowIndex }: { windowIndex: number }) => {
    if (windowIndex === 1) throw await job.status();
  };
  const copy = { done: 100, total: 400 };
  await expect(job.run({ onProgress })).rejects.toMatchObject({
    streams: [{ state: 'copying', copy, runner: { alive: true, name: expect.stringContaining(`${process.pid}`) } }],
  });
  await store.setLease('items', { token: 'a', runner: 'killed', renewedAt: new Date(1), leaseMs: 1000 }, undefined);
  expect((await job.status({ maxLagMs: 0 })).streams).toMatchObject([
    { ok: false, state: 'stalled', copy, runner: { name: 'killed', alive: false } },
  ]);
});

it('answers for marks on a field and for snapshots', async () => {
  const on = (expression: string) => ({
    reader: { source: 'items', dfSchema: '_id INT, at TIMESTAMP, n INT', hwm: { name: expression, expression } },
    writer: { target: expression },
  });
  const snapshot = { reader: { source: 'items', dfSchema: '_id INT' }, writer: { target: 'all' } };
  const { job, collection } = await shop([], [on('at'), on('_id'), on('n'), snapshot]);
  const add = (_id: number, hoursAgo: number) =>
    collection('items').insertOne({ _id, n: _id, at: new Date(Date.now() - hoursAgo * 3_600_000) });
  await collection('items').createIndex({ at: 1 });
  expect(await statesOf(job)).toEqual(['current', 'current', 'current', 'noMark']);
  await add(1, 9);
  expect(await statesOf(job)).toEqual(['neverRan', 'neverRan', 'neverRan', 'noMark']);
  await job.run();
  expect(await statesOf(job)).toEqual(['current', 'current', 'unknown', 'noMark']);

  await Promise.all([add(2, 3), add(3, 1)]);
  const { streams } = await job.status({ maxLagMs: 3_600_000 });
  expect(Math.round(streams[0].lagMs! / 3_600_000)).toBe(3);
  expect(streams).toMatchObject([
    { ok: false, kind: 'field', state: 'behind' },
    { ok: true, state: 'behind', lagMs: null, notes: [expect.stringContaining('holds no time')] },
    { ok: true, lagMs: null, notes: [expect.stringContaining('has no index')] },
    { ok: true, kind: 'snapshot', lagMs: null },
  ]);
});

it('makes no table for marks, and reports a source that cannot be followed', async () => {
  const [{ uri, db }, warehouse] = [await freshDatabase(), await freshPostgres()];
  await db.createCollection('recent', { viewOn: 'items', pipeline: [] });
  const store = { connection: { uri: warehouse.uri } };
  const { job } = await jobFrom({ store, streams: [following('items'), following('recent')] }, { uri });
  expect((await job.status()).streams).toMatchObject([
    { ok: true, state: 'neverRan' },
    { ok: false, state: 'unknown', problem: expect.stringContaining('it is a view') },
  ]);
  expect(await warehouse.sql(`select 1 from pg_tables where schemaname = 'public'`)).toEqual([]);
});

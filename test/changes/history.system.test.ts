import { MongoClient, type Timestamp } from 'mongodb';
import { ChangeStreamStrategy, DBReader, DBWriter, FileHWMStore, HWMError, MemoryHWMStore, MongoDB } from 'tidemark';
import { verify, type ChangeStreamOptions } from 'tidemark';
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest';
import { startReplicaSet, type ReplicaSet } from '../../servers/replica-set.js';
import { expectCopies, following, soon, streamOf } from '../jobs/following.js';
import { jobFrom } from '../jobs/job-files.js';
import { freshDatabase } from '../support/database.js';
import { rollOplog, smallOplog } from '../support/oplog.js';
import { startProxy } from '../support/proxy.js';
import { errorOf } from '../support/reading.js';
import { until } from './lease-support.js';
import { Item, itemsUpTo } from './mirror.js';

let server: ReplicaSet;
let root: MongoClient;
let databases = 0;

beforeAll(async () => {
  server = await startReplicaSet({ auth: { user: 'root', password: 'root-secret' }, args: smallOplog(1) });
  root = new MongoClient(server.uri);
});
afterAll(async () => {
  await root?.close();
  await server?.stop();
});

/** Three items, a user who may only read them, and a copy on the shared server that has had its first run. */
async function copied(options: ChangeStreamOptions = {}, address: object = { host: String(root.options.hosts[0]) }) {
  const database = `history_${databases++}`;
  const items = root.db(database).collection<any>('items');
  await items.insertMany(itemsUpTo(3));
  await root.db(database).command({ createUser: 'reader', pwd: 'reader-secret', roles: ['read'] });
  const target = await freshDatabase();
  const warnings: string[] = [];
  const connection = new MongoDB({
    ...address,
    user: 'reader',
    password: 'reader-secret',
    database,
    logger: { warn: (text) => warnings.push(text) },
  });
  onTestFinished(() => connection.close());
  const store = new MemoryHWMStore();
  const reader = new DBReader({ connection, source: 'items', dfSchema: Item, hwm: { name: 'items' } });
  const writer = new DBWriter({ connection: target.mongo, target: 'copy' });
  const strategy = new ChangeStreamStrategy({ store, intervalMs: 10, ...options });
  const block = async () => writer.run(await reader.run());
  const follow = (work: () => unknown = block, ownStore?: MemoryHWMStore) => {
    const stop = new AbortController();
    const ended = (ownStore ? new ChangeStreamStrategy({ store: ownStore }) : strategy).follow(work, {
      signal: stop.signal,
    });
    ended.catch(() => {});
    const end = () => (stop.abort(), ended);
    onTestFinished(() => end().catch(() => {}));
    return { ended, end };
  };
  const rows = () => target.db.collection<any>('copy').find().sort({ _id: 1 }).toArray();
  const position = async () => (await store.get('items'))!.value as Timestamp;
  const sync = () => strategy.run(block);
  await sync();
  return { items, target, reader, writer, strategy, store, warnings, block, sync, follow, rows, position };
}

describe('among the streams of a job', () => {
  async function copiedBy(grant: (database: string) => object[]) {
    const db = root.db(`history_${databases++}`);
    for (const name of ['a', 'b']) await db.collection<any>(name).insertMany(itemsUpTo(3));
    await db.command({ createRole: 'follower', privileges: grant(db.databaseName), roles: [] });
    await db.command({ createUser: 'reader', pwd: 'reader-secret', roles: ['follower'] });
    const target = await freshDatabase();
    const connection = { uri: target.uri };
    const logger = { warn: (text: string) => void target.warnings.push(text) };
    const jobOf = async (...names: string[]) => {
      const streams = names.map((name) => streamOf(name, {}, { connection }));
      const uri = `mongodb://reader:reader-secret@${root.options.hosts[0]}/${db.databaseName}`;
      return (await jobFrom({ store: { connection }, streams }, { uri, logger })).job;
    };
    const job = await jobOf('a', 'b');
    expect((await job.run()).ok).toBe(true);
    for (const name of ['a', 'b']) await db.collection<any>(name).deleteOne({ _id: 0 });
    return { db, target: target.db, job, jobOf, warnings: target.warnings };
  }
  const mayWatch = (db: string, collection: string) => ({
    resource: { db, collection },
    actions: ['find', 'changeStream'],
  });
  const mayList = (db: string) => ({ resource: { db, collection: '' }, actions: ['listCollections'] });

  it('one whose position has left the oplog fails alone', async () => {
    const { db, target, job, jobOf } = await copiedBy((db) => [mayList(db), mayWatch(db, '')]);
    const onlyB = await jobOf('b');
    await rollOplog(root, () => onlyB.run());
    await db.collection<any>('b').deleteOne({ _id: 1 });
    const { failures } = following(job);
    await expectCopies(db, ['b'], target);
    await soon(failures).toEqual({ a: expect.stringContaining('has left the oplog') });
  });

  it('each has its own change stream if the user may not watch the database', async () => {
    const { db, target, job, warnings } = await copiedBy((db) => [mayList(db), mayWatch(db, 'a'), mayWatch(db, 'b')]);
    const { stop } = following(job);
    await expectCopies(db, ['a', 'b'], target);
    await db.collection<any>('b').insertOne({ _id: 7, n: 7 });
    await expectCopies(db, ['a', 'b'], target);
    expect((await stop()).ok).toBe(true);
    expect(warnings).toEqual([expect.stringMatching(/cannot share a change stream.*roles allow it\.$/)]);
  });
});

describe('for a user who may only read', () => {
  it('an oplog that has rolled over gives an error and deletes nothing, or is copied again', async () => {
    const [strict, lenient] = [await copied(), await copied({ onHistoryLost: 'snapshot' })];
    for (const { items } of [strict, lenient]) {
      await items.deleteOne({ _id: 0 });
      await items.updateOne({ _id: 1 }, { $set: { n: 1 } });
    }
    const mark = await strict.store.get('items');
    await rollOplog(root);

    for (const attempt of [strict.sync, () => strict.follow().ended]) {
      const error = await errorOf(attempt());
      expect(error).toBeInstanceOf(HWMError);
      expect(error.message).toMatch(/has left the oplog. Nothing has been deleted.*store.reset/);
    }
    expect([await strict.rows(), await strict.store.get('items')]).toEqual([itemsUpTo(3), mark]);
    const { reader, writer, store } = strict;
    expect(await verify({ reader, writer, store })).toMatchObject({ different: 1, extra: 1, pending: 0 });
    expect(strict.warnings).toEqual([expect.stringMatching(/has left the oplog.*counts as wrong/)]);

    await lenient.sync();
    expect(lenient.warnings).toEqual([expect.stringMatching(/has left the oplog.*deleted in the gap remain/)]);
    await lenient.items.deleteOne({ _id: 2 });
    await lenient.sync();
    expect((await lenient.rows()).map(({ n }) => n)).toEqual([0, 1]);
  });

  it('status tells a lost position from one that is kept, without seeing the oplog', async () => {
    const { items } = await copied();
    const connection = {
      host: String(root.options.hosts[0]),
      user: 'reader',
      password: 'reader-secret',
      database: items.dbName,
    };
    const [old, kept] = ['old', 'kept'].map((name) => ({
      reader: { source: 'items', dfSchema: '_id INT', hwm: { name } },
      writer: { path: name, format: 'jsonl' },
    }));
    const { job, folder } = await jobFrom(
      { connection, store: { path: 'state' }, streams: [old, kept] },
      { logger: { warn: () => {} } },
    );
    await job.run();
    await rollOplog(root);
    await new FileHWMStore({ path: `${folder}/state` }).reset('kept');
    await job.run();
    expect((await job.status()).streams).toMatchObject([
      { ok: false, state: 'lost', problem: expect.stringMatching(/has left the oplog.*tidemark resync/) },
      {
        ok: true,
        state: 'current',
        oplogLeftMs: null,
        notes: [expect.stringContaining('"read" on the database "local"')],
      },
    ]);
  });

  it('a follower that the oplog overtakes ends with an error, and skips nothing in silence', async () => {
    const { items, block, follow, rows } = await copied({ maxChanges: 1 });
    let release!: () => void;
    const held = new Promise<void>((resolve) => (release = resolve));
    let calls = 0;
    const { ended } = follow(() => block().then(() => (calls++, held)));
    onTestFinished(() => release());
    await until(() => expect(calls).toBe(1));
    // More than a window and the pages in hand, so that the stream stands still.
    await items.insertMany(itemsUpTo(500).slice(3));
    await items.deleteOne({ _id: 0 });
    await rollOplog(root);
    release();
    await expect(ended).rejects.toThrow(/has left the oplog/);
    expect((await rows()).slice(0, 3)).toEqual(itemsUpTo(3));
  });

  it('cursors that the oplog overtakes before their first event skip nothing in silence', async () => {
    const proxy = await startProxy(root.options.hosts[0].port!);
    const host = `127.0.0.1:${proxy.port}`;
    const { items, follow } = await copied({}, { host, extra: { directConnection: true } });
    await root.db(items.dbName).collection<any>('more').insertMany(itemsUpTo(3));
    const target = await freshDatabase();
    const streams = ['items', 'more'].map((name) => streamOf(name, {}, { connection: { uri: target.uri } }));
    const uri = `mongodb://reader:reader-secret@${host}/${items.dbName}?directConnection=true`;
    const { job } = await jobFrom({ store: { path: 'state' }, streams }, { uri, logger: { warn: () => {} } });
    const shared = following(job);
    await expectCopies(root.db(items.dbName), ['items', 'more'], target.db);
    const held: (() => void)[] = [];
    proxy.toServer = (bytes, { server }) => {
      if (!bytes.includes('getMore') || !bytes.includes('batchSize\0\0\x20')) return bytes;
      held.push(() => server.write(bytes));
      return undefined;
    };
    // One resumes at its mark. The other makes a first copy, whose cursor starts after the last entry of the oplog.
    const followers = [follow(), follow(undefined, new MemoryHWMStore())];
    await until(() => expect(held.length).toBeGreaterThanOrEqual(3));
    await items.deleteOne({ _id: 0 });
    await rollOplog(root);
    proxy.toServer = (bytes) => bytes;
    for (const send of held) send();
    for (const { ended } of followers)
      await expect(ended).rejects.toMatchObject({ reason: 'historyLost', facts: { cause: 'oplog' } });
    await soon(shared.failures).toMatchObject({ items: expect.stringContaining('has left the oplog') });
  });

  it('a writer that the oplog overtakes while it frees a unique value leaves the loss to onHistoryLost', async () => {
    const { items, target, reader, writer, warnings, sync, follow } = await copied({ onHistoryLost: 'snapshot' });
    await items.updateMany({}, [{ $set: { n: '$_id' } }]);
    await sync();
    await target.db.collection('copy').createIndex({ n: 1 }, { unique: true });
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    let rolling: Promise<void> | undefined;
    const { ended } = follow(async () => {
      const frame = await reader.run();
      if (await reader.hasData()) await (rolling ??= items.deleteOne({ _id: 1 }).then(() => rollOplog(root)));
      await writer.run(frame);
    });
    // The row that was deleted in the gap still has the value.
    await expect(ended).rejects.toMatchObject({ reason: 'uniqueIndex' });
    expect(warnings).toContainEqual(expect.stringContaining('cannot be finished'));
    expect(warnings).toContainEqual(expect.stringContaining('has left the oplog. Everything is copied again'));
  });

  it('idle followers keep up with an oplog that lasts seconds, for status and for a restart', async () => {
    const { items } = await copied();
    await root.db(items.dbName).collection<any>('more').insertMany(itemsUpTo(3));
    const target = await freshDatabase();
    const streams = ['items', 'more'].map((name) => streamOf(name, {}, { connection: { uri: target.uri } }));
    const uri = `mongodb://reader:reader-secret@${root.options.hosts[0]}/${items.dbName}`;
    const { job } = await jobFrom({ store: { path: 'state' }, streams }, { uri });
    const { stop } = following(job);
    await expectCopies(root.db(items.dbName), ['items', 'more'], target.db);
    await rollOplog(root);
    expect((await job.status()).streams).toMatchObject([{ state: 'current' }, { state: 'current' }]);
    expect((await stop()).ok).toBe(true);
    expect((await job.run()).ok).toBe(true);
  });

  it('an idle collection on a busy server keeps its position, under run and under follow', async () => {
    const [scheduled, followed] = [await copied(), await copied()];
    let calls = 0;
    const { end } = followed.follow(() => (calls++, followed.block()));
    await rollOplog(root, scheduled.sync);

    // A minute passes.
    const { operationTime: now } = await root.db('admin').command({ ping: 1 });
    const [clock, spy] = [performance.now.bind(performance), vi.spyOn(performance, 'now')];
    onTestFinished(() => spy.mockRestore());
    await root.db('busy').collection('noise').insertOne({});
    let minutes = 0;
    spy.mockImplementation(() => clock() + minutes * 60_000);
    await vi.waitFor(
      async () => {
        minutes++;
        expect((await followed.position()).greaterThan(now)).toBe(true);
      },
      { timeout: 60_000, interval: 1200 },
    );
    await end();
    expect(calls).toBe(1);

    for (const { items, sync, rows, warnings } of [scheduled, followed]) {
      await items.deleteOne({ _id: 2 });
      await sync();
      expect([await rows(), warnings]).toEqual([itemsUpTo(2), []]);
    }
  });

  it.each([
    ['dropped', (items: any) => items.drop()],
    ['renamed', (items: any) => items.rename('moved')],
    ['replaced', (items: any) => items.drop().then(() => items.insertOne({ _id: 0, n: 1 }))],
  ])('a source that is %s between the events and the read of their rows deletes nothing', async (word, destroy) => {
    const { items, reader, writer, strategy, store, sync, rows } = await copied();
    await items.updateMany({}, { $set: { n: 1 } });
    const mark = await store.get('items');
    const racing = strategy.run(async () => {
      const frame = await reader.run();
      await destroy(items);
      await writer.run(frame);
    });
    for (const attempt of [() => racing, sync]) {
      const error = await errorOf(attempt());
      expect(error).toBeInstanceOf(HWMError);
      const remedy = { dropped: 'until the collection is back', renamed: 'source to "moved"' }[word] ?? 'store.reset';
      expect(error.message).toMatch(new RegExp(`${word}.*Nothing has been deleted.*${remedy}`));
    }
    expect([(await rows()).map(({ _id }) => _id), await store.get('items')]).toEqual([[0, 1, 2], mark]);
  });
});

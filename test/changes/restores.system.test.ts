import { MongoClient } from 'mongodb';
import { ChangeStreamStrategy, ConnectionError, DBReader, DBWriter, MemoryHWMStore, MongoDB, verify } from 'tidemark';
import { expect, it, onTestFinished, vi } from 'vitest';
import { expectCopies, following, soon, streamOf } from '../jobs/following.js';
import { jobFrom } from '../jobs/job-files.js';
import { freshDatabase } from '../support/database.js';
import { startRestorableServer } from '../support/restorable-server.js';
import { Item, itemsUpTo } from './mirror.js';

const RESTORED = { reason: 'historyLost', facts: { cause: 'restored' } };

it('a source that has gone back in time is found with the role read, and a restart is no alarm', async () => {
  const server = await startRestorableServer();
  const root = new MongoClient(server.uri);
  onTestFinished(() => root.close().then(server.stop));
  const db = root.db('shop');
  const uri = `mongodb://reader:reader-secret@${server.host}/shop`;
  await db.command({ createUser: 'reader', pwd: 'reader-secret', roles: ['read'] });
  for (const name of ['scheduled', 'justCopied', 'untouched', 'unsaved', 'retried', 'live', 'a', 'b', 'buried'])
    await db.collection<any>(name).insertMany(itemsUpTo(3));
  await db.createCollection('empty');
  const change = (name: string, n: number) => db.collection(name).updateMany({}, { $set: { n } });

  const target = await freshDatabase();
  const warnings: string[] = [];
  const logger = { warn: (text: string) => void warnings.push(text) };
  const connection = new MongoDB({ uri, logger });
  onTestFinished(() => connection.close());
  const privileged = new MongoDB({ uri: server.uri, database: 'shop', logger });
  onTestFinished(() => privileged.close());
  /** The sources whose windows fail once they are written. */
  const failing = new Set<string>();
  const copyOf = (source: string, from = connection) => {
    const store = new MemoryHWMStore();
    const setRecord = store.setRecord.bind(store);
    store.setRecord = (...args) =>
      source === 'retried' && failing.has(source) ? Promise.reject(new ConnectionError('away')) : setRecord(...args);
    const reader = new DBReader({ connection: from, source, dfSchema: Item, hwm: { name: source } });
    const writer = new DBWriter({ connection: target.mongo, target: `copy_${source}` });
    const strategy = new ChangeStreamStrategy({ store, intervalMs: 10 });
    const block = async () => {
      const { rows } = await writer.run(await reader.run());
      if (rows > 0 && failing.has(source)) throw new ConnectionError('away');
    };
    return {
      sync: () => strategy.run(block),
      follow: (signal: AbortSignal) => strategy.follow(block, { signal }),
      verify: () => verify({ reader, writer, store }),
    };
  };
  const [scheduled, justCopied, untouched, live, empty] = ['scheduled', 'justCopied', 'untouched', 'live', 'empty'].map(
    (name) => copyOf(name),
  );
  const streams = ['a', 'b'].map((name) => streamOf(name, {}, { connection: { uri: target.uri } }));
  const { job } = await jobFrom({ store: { path: 'state' }, streams }, { uri, logger });
  const [unsaved, retried] = [copyOf('unsaved'), copyOf('retried')];
  for (const copy of [scheduled, untouched, unsaved, retried]) await copy.sync();
  /** The clock leaps, so that the look back for the last change runs out of time. */
  const copyWithoutLastChange = async () => {
    const copies = [copyOf('buried'), copyOf('buried', privileged)];
    let leaps = 0;
    const now = performance.now.bind(performance);
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 500 * leaps++);
    for (const copy of copies) await copy.sync();
    clock.mockRestore();
    return copies;
  };
  const early = await copyWithoutLastChange();
  const stop = new AbortController();
  const followed = Promise.all([live, retried].map(({ follow }) => follow(stop.signal).catch((error) => error)));
  onTestFinished(() => (stop.abort(), followed));
  const many = following(job);
  await expectCopies(db, ['live', 'a', 'b'], target.db);

  await server.restart();
  for (const copy of early) await copy.sync();
  await server.takeSnapshot();
  await change('buried', 7);
  const late = await copyWithoutLastChange();
  const changed = ['scheduled', 'justCopied', 'unsaved', 'retried', 'live', 'a', 'b'];
  failing.add('unsaved').add('retried');
  for (const name of changed) await change(name, 7);
  // No mark is to stand on an event.
  await db.collection('other').insertOne({});
  for (const copy of [scheduled, justCopied]) await copy.sync();
  await expect(unsaved.sync()).rejects.toThrow('away');
  await expectCopies(db, changed, target.db);
  expect([many.failures(), (await job.status()).streams.map(({ problem }) => problem)]).toEqual([{}, [null, null]]);

  await server.restore();
  await change('scheduled', 8);
  for (const copy of [scheduled, scheduled, justCopied, unsaved])
    await expect(copy.sync()).rejects.toMatchObject(RESTORED);
  for (const copy of late)
    await expect(copy.sync()).rejects.toMatchObject({
      ...RESTORED,
      message: expect.stringContaining('lacks the write'),
    });
  expect(await followed).toMatchObject([RESTORED, RESTORED]);
  await soon(many.failures).toEqual({ a: expect.stringContaining('restore'), b: expect.stringContaining('restore') });
  expect((await job.status()).streams).toMatchObject([{ state: 'lost' }, { state: 'lost' }]);
  expect(await scheduled.verify()).toMatchObject({ different: 3, pending: 0 });
  expect(warnings.at(-1)).toMatch(/lacks the change.*only copy/);
  // It has lost nothing.
  for (const copy of [untouched, empty, ...early]) await copy.sync();

  await db.collection<any>('empty').insertOne({ _id: 0, n: 0 });
  await server.initiateAgain();
  // The client remembers a later election than the new set has had, and must be replaced.
  await expect(untouched.follow(stop.signal)).rejects.toMatchObject(RESTORED);
  for (const copy of [untouched, empty]) await expect(copy.sync()).rejects.toMatchObject(RESTORED);
}, 180_000);

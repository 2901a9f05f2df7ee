import { cp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import {
  ChangeStreamStrategy,
  ConnectionError,
  DBReader,
  DBWriter,
  FileDFWriter,
  FileHWMStore,
  MongoDB,
} from 'tidemark';
import { PostgresHWMStore } from 'tidemark/postgres';
import { expect, it, onTestFinished, vi } from 'vitest';
import { soon } from '../jobs/following.js';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { tempFolder } from '../support/temp-folder.js';
import { Item, itemsUpTo, mirrored } from './mirror.js';

it('goes on from the older mark when PostgreSQL is restored, marks and all, and says when it is going again', async () => {
  const [{ uri, db }, { postgres, sql }] = await Promise.all([freshDatabase(), freshPostgres()]);
  const said: string[] = [];
  const connection = new MongoDB({ uri, logger: { warn: (text) => void said.push(text) } });
  const reader = new DBReader({ connection, source: 'items', dfSchema: Item, hwm: { name: 'items' } });
  const writer = new DBWriter({ connection: postgres, target: 'copy' });
  const store = new PostgresHWMStore({ connection: postgres });
  const items = db.collection<any>('items');
  const saved = async (n: number) => {
    const { operationTime } = await db.command({ update: 'items', updates: [{ q: { _id: n }, u: { $set: { n } } }] });
    await soon(async () => operationTime.compare((await store.get('items'))?.value ?? 0)).toBeLessThanOrEqual(0);
  };
  await items.insertMany(itemsUpTo(4));
  const stop = new AbortController();
  const strategy = new ChangeStreamStrategy({ store, intervalMs: 10 });
  const ended = strategy.follow(async () => writer.run(await reader.run()), { signal: stop.signal });
  onTestFinished(() => (stop.abort(), ended).finally(() => connection.close()));

  await soon(() => store.get('items')).toBeDefined();
  await saved(1);
  await sql('create table old_marks as table tidemark_hwm; create table old_copy as table copy');
  await saved(2);
  await sql(`delete from tidemark_hwm; insert into tidemark_hwm table old_marks;
    update copy set n = old_copy.n from old_copy where old_copy._id = copy._id`);
  await items.updateOne({ _id: 3 }, { $set: { n: 3 } });
  await soon(() => sql('select * from copy order by _id')).toEqual(await items.find().toArray());
  await soon(() => said.join('\n')).toMatch(/older than when this runner saved it.*\n.*is going again, after \d+ s/);
});

it('fails a run whose store has gone back, and the next delivers the rest', async () => {
  const folder = await tempFolder();
  const [path, backup] = [join(folder, 'marks'), join(folder, 'backup')];
  const { items, strategy, block, sync, rows } = await mirrored({ store: new FileHWMStore({ path }) });
  await items.insertMany(itemsUpTo(1));
  await sync();
  await cp(path, backup, { recursive: true });
  await items.insertOne({ _id: 1, n: 0 });
  await sync();
  await items.insertOne({ _id: 2, n: 0 });
  const restoring = strategy.run(async () => {
    await block();
    await rm(path, { recursive: true });
    await cp(backup, path, { recursive: true });
  });
  await expect(restoring).rejects.toMatchObject({ code: 'HWM_CONFLICT' });
  expect((await sync()).flatMap((window) => window.rows)).toHaveLength(2);
  expect(rows()).toEqual(itemsUpTo(3));
});

it('goes on when a save that seemed to fail arrives after the mark was loaded again', async () => {
  const { items, store, sync, follow, warnings, rows } = await mirrored({ intervalMs: 10 });
  await items.insertMany(itemsUpTo(1));
  await sync();
  await items.insertOne({ _id: 1, n: 0 });
  const set = store.set.bind(store);
  const spy = vi.spyOn(store, 'set');
  spy.mockRejectedValueOnce(new ConnectionError('no answer'));
  spy.mockImplementationOnce(async (...args) => (await set(...spy.mock.calls[0]), set(...args)));
  const { end } = follow();
  await soon(() => warnings).toContainEqual(expect.stringContaining('has arrived late'));
  await items.insertOne({ _id: 2, n: 0 });
  await soon(rows).toEqual(itemsUpTo(3));
  await end();
});

it('tells a second database with the same mark to take a target of its own', async () => {
  const first = await mirrored();
  const second = await mirrored({ store: first.store });
  await Promise.all([first, second].map(({ items }) => items.insertMany(itemsUpTo(1))));
  await first.sync();
  await expect(second.sync()).rejects.toThrow(/a target of its own.*overwrite the other's rows/);
});

it.each(['"s3://bucket/a"', "'postgresql://host/db'", 'URI=s3://bucket'])('takes %s for no folder', (path) => {
  expect(() => new FileDFWriter({ path, format: 'jsonl' })).toThrow('has a URL in it');
});

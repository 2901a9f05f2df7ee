import { ChangeStreamStrategy, DBReader, DBWriter, MemoryHWMStore, MongoDB } from 'tidemark';
import { expect, it, onTestFinished } from 'vitest';
import { expectCopies, following, soon, streamOf } from '../jobs/following.js';
import { jobFrom } from '../jobs/job-files.js';
import { freshDatabase } from '../support/database.js';
import { proxied } from '../support/proxy.js';
import { Item, itemsUpTo } from './mirror.js';

/** A follower behind a proxy, which sees what the server has told it. */
async function followed() {
  const { db, mongo, uri: direct } = await freshDatabase();
  await db.collection<any>('items').insertMany(itemsUpTo(2));
  const { proxy, uri } = await proxied(direct);
  const connection = new MongoDB({ uri });
  onTestFinished(() => connection.close());
  const store = new MemoryHWMStore();
  const reader = new DBReader({ connection, source: 'items', dfSchema: Item, hwm: { name: 'items' } });
  const writer = new DBWriter({ connection: mongo, target: 'copy_items' });
  const stopper = new AbortController();
  const strategy = new ChangeStreamStrategy({ store, intervalMs: 60_000 });
  const ended = strategy.follow(async () => writer.run(await reader.run()), { signal: stopper.signal });
  const stop = () => (stopper.abort(), ended);
  onTestFinished(stop);
  await expectCopies(db, ['items']);
  return { db, proxy, store, stop };
}

/** Returns when the change stream has asked for more so often, and so has dealt with all that came before. */
async function requests(proxy: Awaited<ReturnType<typeof proxied>>['proxy'], count: number) {
  let seen = 0;
  proxy.toServer = (bytes) => ((seen += +(bytes.includes('getMore') && !bytes.includes('batchSize\0\x01\0'))), bytes);
  await soon(() => seen).toBeGreaterThanOrEqual(count);
}

it('the signal writes a window that waits for its interval', async () => {
  const { db, proxy, stop } = await followed();
  await db.collection<any>('items').deleteOne({ _id: 0 });
  await requests(proxy, 3);
  expect(await db.collection('copy_items').countDocuments()).toBe(2);
  await stop();
  expect(await db.collection('copy_items').countDocuments()).toBe(1);
});

it('the signal writes the waiting windows of streams that share a cursor', async () => {
  const { db, uri: direct } = await freshDatabase();
  const names = ['a', 'b'];
  for (const name of names) await db.collection<any>(name).insertMany(itemsUpTo(2));
  const { proxy, uri } = await proxied(direct);
  const streams = names.map((name) => streamOf(name, { intervalMs: 60_000 }));
  const { job } = await jobFrom({ store: { path: 'state' }, streams }, { uri });
  const { stop } = following(job);
  await expectCopies(db, names);
  for (const name of names) await db.collection<any>(name).deleteOne({ _id: 0 });
  await requests(proxy, 4);
  expect((await stop()).ok).toBe(true);
  expect(await Promise.all(names.map((name) => db.collection(`copy_${name}`).countDocuments()))).toEqual([1, 1]);
});

it('the signal saves the position of an idle collection', async () => {
  const { db, proxy, store, stop } = await followed();
  const { operationTime } = await db.command({ insert: 'other', documents: [{}] });
  await requests(proxy, 3);
  await stop();
  expect(operationTime.lessThanOrEqual((await store.get('items'))!.value)).toBe(true);
});

it('the signal ends a follower whose connections are silent, before they are cut', async () => {
  const { proxy, stop } = await followed();
  await requests(proxy, 1);
  proxy.toServer = (bytes, line) => ((line.isSilent = true), bytes);
  proxy.silenceAll();
  const lines = [...proxy.lines];
  await stop();
  expect(lines.filter(({ client }) => client.readableEnded || client.destroyed)).toEqual([]);
  proxy.toServer = (bytes) => bytes;
  proxy.cutAll();
});

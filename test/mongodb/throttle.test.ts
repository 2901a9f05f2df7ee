import { MongoClient } from 'mongodb';
import { DBReader, MongoDB, t } from 'tidemark';
import { expect, it } from 'vitest';
import { jobFrom } from '../jobs/job-files.js';
import { errorOf, exactContents, openCursors, range, withItems } from '../support/reading.js';

it.each([0, 50, 1e6 + 0.5, NaN, '10MB'])('refuses the rate %j', (maxBytesPerSecond: any) => {
  expect(() => new MongoDB({ uri: 'mongodb://127.0.0.1/shop', maxBytesPerSecond })).toThrow(/maxBytesPerSecond.*100/);
});

it('keeps the replies of a job small, in a first copy and in its changes', async () => {
  const { uri, db, items } = await withItems(range(300).map((_id) => ({ _id, text: 'x'.repeat(1000) })));
  const connection = { uri, maxBytesPerSecond: 800_000 };
  const reader = { source: 'items', dfSchema: '_id INT, text STRING', hwm: { name: 'items' } };
  const streams = [{ reader, writer: { target: 'copy' } }];
  const { job } = await jobFrom({ connection, store: { path: 'state' }, streams }, { uri });
  await db.command({ profile: 2 });
  expect((await job.run()).streams).toMatchObject([{ rows: 300 }]);
  await items.updateMany({}, { $set: { text: 'y'.repeat(1000) } });
  expect((await job.run()).streams).toMatchObject([{ rows: 300 }]);
  expect((await job.verify()).ok).toBe(true);
  await db.command({ profile: 0 });
  expect(await db.collection('system.profile').countDocuments({ responseLength: { $gt: 110_000 } })).toBe(0);
  expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
});

it.each(['an abort', 'a break'])('ends a wait of minutes at %s, and leaves no cursor', async (end) => {
  const database = await withItems(range(3).map((_id) => ({ _id, text: 'x'.repeat(12_000_000) })));
  await using client = new MongoClient(database.uri);
  const connection = new MongoDB({ client, database: database.name, maxBytesPerSecond: 100_000 });
  const stop = new AbortController();
  const [dfSchema, options] = [t.struct({ text: t.string() }), { signal: stop.signal }];
  const read = async () => {
    for await (const batch of await new DBReader({ connection, source: 'items', dfSchema, options }).run()) {
      if (end === 'a break') return batch.numRows;
      stop.abort(new Error('stopped'));
    }
  };
  if (end === 'a break') expect(await read()).toBe(1);
  else expect(await errorOf(read())).toBe(stop.signal.reason);
  await expect.poll(() => openCursors(database)).toBe(0);
});

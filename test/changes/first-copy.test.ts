import { randomUUID } from 'node:crypto';
import { MongoClient, type Db } from 'mongodb';
import { ChangeStreamStrategy, DBReader, DBWriter, MemoryHWMStore, MongoDB, t, verify } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { range } from '../support/reading.js';
import { itemsUpTo, mirrored } from './mirror.js';

const Random = t.struct({ _id: t.string(), n: t.integer() });
const numbersOf = (rows: any[]) => rows.map(({ n }) => n);

/** Fifty documents with random ids, ten to a window. */
async function scanned(readerOptions: Parameters<typeof mirrored>[1] = {}) {
  const mirror = await mirrored({ maxChanges: 10 }, { dfSchema: Random, options: { batchSize: 4 }, ...readerOptions });
  await mirror.items.insertMany(range(50).map((n) => ({ _id: randomUUID(), n })));
  /** The numbers in the first windows of a run, which then fails. */
  async function some(count: number, strategy = mirror.strategy, block = mirror.block): Promise<number[]> {
    const numbers: number[] = [];
    const run = strategy.run(async ({ index }) => {
      const { rows } = await block();
      if (index === count) throw new Error('killed');
      numbers.push(...numbersOf(rows));
    });
    await expect(run).rejects.toThrow('killed');
    return numbers;
  }
  const expectEqual = async () =>
    expect(new Set(mirror.copy.values())).toEqual(
      new Set(await mirror.items.find(readerOptions.where ?? {}).toArray()),
    );
  return { ...mirror, some, expectEqual };
}

async function examinedBy(db: Db, work: () => Promise<unknown>, collection?: string) {
  await db.command({ profile: 2 });
  await work();
  await db.command({ profile: 0 });
  const entries = await db
    .collection('system.profile')
    .find(collection ? { ns: `${db.databaseName}.${collection}` } : {})
    .toArray();
  await db.collection('system.profile').drop();
  const own = entries.filter((entry) => !JSON.stringify(entry).includes('$changeStream'));
  const sum = (key: string) => own.reduce((total, entry) => total + (entry[key] ?? 0), 0);
  return { documents: sum('docsExamined'), keys: sum('keysExamined') };
}

describe('a first copy by a scan', () => {
  it.each([undefined, { n: { $in: [3, 48] } }])(
    'reads each document once, in bounded windows, where %j',
    async (where) => {
      const { db, sync, strategy, reader } = await scanned(where && { where });
      // A reader checks its filter once.
      await strategy.run(() => reader.explain());
      let windows: number[][] = [];
      const examined = await examinedBy(db, async () => (windows = (await sync()).map(({ rows }) => numbersOf(rows))));
      const parts = range(5).map((i) => range(10).map((n) => 10 * i + n));
      expect(windows).toEqual(where ? [[3], [], [], [], [48]] : parts);
      // A few go to the trials of what the server can do.
      expect(examined.documents).toBeLessThan(60);
      expect(examined.keys).toBeLessThan(10);
    },
  );

  it('gives one range to every read of a window, while documents go and come back', async () => {
    const { strategy, reader, items, apply, sync, expectEqual } = await scanned();
    const copied: number[] = [];
    await strategy.run(async () => {
      const frame = await reader.run();
      if (frame.window.upper) return void (await apply(frame));
      const [a, b] = await Promise.all([frame.toArray(), frame.toArray()]);
      expect(a).toEqual(b);
      // The document at the window's end goes, and so does the next.
      const gone = await items.find({ n: { $in: [a[1].n, a.at(-1).n, a.at(-1).n + 1] } }).toArray();
      await items.deleteMany({ n: { $in: numbersOf(gone) } });
      await items.insertMany(gone.map(({ _id, n }) => ({ _id, n: n + 100 })));
      expect((await apply(frame)).rows).toEqual(a.filter(({ n }) => !numbersOf(gone).includes(n)));
      copied.push(...numbersOf(a));
    });
    expect(copied).toEqual(range(50).filter((n) => n % 11 !== 10));
    await sync();
    await expectEqual();
  });

  it('goes on after a kill, with a mark from which ranges would copy everything', async () => {
    const { some, store, sync, expectEqual, warnings, reader, mongo } = await scanned();
    expect(await some(2)).toEqual(range(20));
    expect((await store.get('items'))!.edge!.known).toContain('"copy":{"done":20}');
    const writer = new DBWriter({ connection: mongo, target: 'copy' });
    expect(await verify({ reader, writer, store, transform: (frame) => frame })).toMatchObject({ pending: 50 });
    expect(numbersOf((await sync()).flatMap(({ rows }) => rows))).toEqual(range(50).slice(20));
    await expectEqual();
    expect(warnings).toEqual([]);
    expect((await store.getRecord!('items'))!.text).not.toContain('"scan"');
  });

  it.each(['a restored mark', 'a reset', 'another member', 'a restarted server'])(
    'starts again after %s',
    async (event) => {
      const { some, store, warnings, block } = await scanned();
      await some(2);
      const older = (await store.get('items'))!;
      await some(1);
      let { text } = (await store.getRecord!('items'))!;
      const next = event === 'a restored mark' ? new MemoryHWMStore() : store;
      if (next !== store) await next.set(older, undefined);
      // Its revision alone tells that this record is ahead.
      if (next !== store) text = text.replace('"done":30', '"done":20');
      if (event === 'a reset') await store.reset('items');
      if (event === 'another member') text = text.replace('"member":"', '$&other');
      if (event === 'a restarted server') text = text.replace('"process":{"id":"', '$&0');
      const token = (await next.getRecord!('items'))?.token;
      expect(await next.setRecord!('items', { token: 'edited', text }, token)).toBe(true);

      const windows = await new ChangeStreamStrategy({ store: next, maxChanges: 10 }).run(block);
      expect(numbersOf(windows.flatMap(({ rows }) => rows))).toEqual(range(50));
      expect(warnings).toEqual(event === 'a reset' ? [] : [expect.stringContaining('starts again')]);
    },
  );

  it.each(['concurrency', 'the strict Stable API'])('gives way to ranges under %s', async (cause) => {
    const { some, store, uri, name, mongo, apply, copy, expectEqual } = await scanned();
    await some(2);
    copy.clear();
    const client = new MongoClient(uri, { serverApi: { version: '1', strict: true } });
    onTestFinished(() => client.close());
    const logger = { debug() {}, info() {}, warn() {}, error() {} };
    const reader = new DBReader({
      connection: cause === 'concurrency' ? mongo : new MongoDB({ client, database: name, logger }),
      source: 'items',
      dfSchema: Random,
      hwm: { name: 'items' },
      options: cause === 'concurrency' ? { concurrency: 1 } : {},
    });
    const windows = await new ChangeStreamStrategy({ store, maxChanges: 10 }).run(async () =>
      apply(await reader.run()),
    );
    const ids = windows.flatMap(({ rows }) => rows.map(({ _id }) => _id));
    expect(ids).toEqual(ids.toSorted());
    await expectEqual();
  });
});

describe('the cost of a first copy', () => {
  it.each([{}, { concurrency: 1 }])('is cut into two seconds of maxBytesPerSecond, with %j', async (options) => {
    const { uri, items, strategy } = await mirrored();
    // Each has 20,000 bytes.
    await items.insertMany(range(11).map((_id) => ({ _id, pad: 'x'.repeat(19_976) })));
    await using connection = new MongoDB({ uri, maxBytesPerSecond: 100_000 });
    const dfSchema = t.struct({ _id: t.integer(), pad: t.string() });
    const reader = new DBReader({ connection, source: 'items', dfSchema, hwm: { name: 'items' }, options });
    expect(await strategy.run(async () => (await (await reader.run()).toArray()).length)).toEqual([10, 1]);
  });

  it.each([
    [30, 1],
    [29, 11],
  ])('is that of the 30 matches of an index if they fit into a window of %i', async (maxChanges, count) => {
    const { db, items, sync, rows } = await mirrored({ maxChanges }, { where: { n: { $gte: 270 } } });
    await items.insertMany(range(300).map((n) => ({ _id: n, n })));
    await items.createIndex({ n: 1 });
    const { documents } = await examinedBy(db, async () => expect(await sync()).toHaveLength(count));
    expect(documents < 300).toBe(count === 1);
    expect(numbersOf(rows())).toEqual(range(300).slice(270));
  });

  it('is one scan while documents go and come, as is that of a verify with a filter', async () => {
    const { db, items, strategy, reader, mongo, store } = await mirrored({}, { where: { n: 0 } });
    await items.insertMany(itemsUpTo(4000));
    const writer = new DBWriter({ connection: mongo, target: 'copy' });
    const sync = () =>
      strategy.run(async ({ index }) => {
        const frame = await reader.run();
        if (index === 0) await items.deleteOne({ _id: 3000 }).then(() => items.insertOne({ _id: 3000, n: 0 }));
        await writer.run(frame);
      });
    expect((await examinedBy(db, sync, 'items')).documents).toBeLessThan(5000);
    const check = async () => expect(await verify({ reader, writer, store })).toMatchObject({ rows: 4000, missing: 0 });
    await strategy.run(async () => writer.run(await reader.run()));
    expect((await examinedBy(db, check, 'items')).documents).toBeLessThan(5000);
  });
});

it('looks a few ids up in clustered collections without scanning between them', async () => {
  const { db, items, strategy, reader, mongo, store } = await mirrored({}, { where: { n: { $lt: 2 } } });
  for (const name of ['items', 'copy'])
    await db.createCollection(name, { clusteredIndex: { key: { _id: 1 }, unique: true } });
  await items.insertMany(itemsUpTo(5000));
  const writer = new DBWriter({ connection: mongo, target: 'copy' });
  const sync = () => strategy.run(async () => writer.run(await reader.run()));
  await sync();
  await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
  await items.updateOne({ _id: 4999 }, { $set: { n: 2 } });
  expect((await examinedBy(db, sync)).documents).toBeLessThan(200);
  const copy = db.collection<any>('copy');
  expect(await copy.find({ _id: { $in: [0, 4999] } }).toArray()).toEqual([{ _id: 0, n: 1 }]);

  const check = () => verify({ reader, writer, store });
  const equal = await examinedBy(db, check);
  await copy.updateMany({ _id: { $in: [1, 4998] } }, { $set: { n: 9 } });
  expect((await examinedBy(db, check)).documents).toBeLessThan(equal.documents + 200);
});

import fc from 'fast-check';
import { MongoClient, type Collection } from 'mongodb';
import { DBReader, IncrementalStrategy, MemoryHWMStore, MongoDB, PaginateByCountPartitioner, t } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SEED } from '../support/arbitraries.js';
import { freshDatabase } from '../support/database.js';
import { idsOf, incrementalJob, secondsAgo, valued } from '../support/jobs.js';
import { monitored, range, withItems } from '../support/reading.js';
import { startStandalone } from '../support/standalone.js';

const dfSchema = t.struct({ _id: t.integer(), v: t.timestamp() });
const START = Date.UTC(2024, 0, 1);

/** The ids of one run. `meddle` is called after each batch, with the number of rows so far. */
async function readWhile(settings: any, meddle: (rows: number) => unknown, strategy: object = {}) {
  const read = async () => {
    const rows: any[] = [];
    for await (const batch of await new DBReader({ source: 'items', dfSchema, ...settings }).run()) {
      rows.push(...batch.toRows());
      await meddle(rows.length);
    }
    return idsOf(rows);
  };
  return settings.hwm ? new IncrementalStrategy({ store: new MemoryHWMStore(), ...strategy }).run(read) : read();
}

/** So many others that the server prefers the index on `status`. */
async function fillOrders(items: Collection<any>) {
  const v = new Date(START);
  await items.insertMany(
    range(4000).map((n) => ({ _id: n < 1000 ? n : 1000 - n - 1, v, status: n < 1000 ? 'paid' : 'new' })),
  );
  await items.createIndex({ status: 1, _id: 1 });
}

const ORDERS = { where: { status: { $in: ['paid', 'delivered'] } }, options: { batchSize: 50 } };
const deliver = (items: Collection<any>) => (rows: number) =>
  rows === 100 && items.updateOne({ _id: 900 }, { $set: { status: 'delivered' } });

describe('a document that moves in an index during the read', () => {
  it.each([
    ['under a mark', { hwm: { name: 'mark', expression: '_id' } }],
    ['in a snapshot', {}],
    ['under a hint', { hint: { status: 1, _id: 1 } }],
    ['through a view', { source: 'view' }],
    ['through a pipeline that may repeat ids', { pipeline: { $unwind: '$v' } }],
  ])('comes %s', async (_, settings) => {
    const { mongo, db, items, warnings } = await withItems();
    await fillOrders(items);
    await db.createCollection('view', { viewOn: 'items', pipeline: [] });
    expect(await readWhile({ connection: mongo, ...ORDERS, ...settings }, deliver(items))).toEqual(range(1000));
    expect(warnings).toEqual([]);
  });

  it('comes from a capped collection, which has no snapshots', async () => {
    const { mongo, db } = await freshDatabase();
    const items = await db.createCollection('items', { capped: true, size: 1e7 });
    await fillOrders(items);
    const meddle = (rows: number) => rows === 100 && items.updateOne({ _id: 900 as any }, { $set: { status: 'done' } });
    const settings = { ...ORDERS, where: { status: { $in: ['paid', 'done'] } } };
    expect(await readWhile({ connection: mongo, ...settings }, meddle)).toEqual(range(1000));
  });

  it('comes from a standalone server, and under a hint gets a warning there', async () => {
    const server = await startStandalone();
    const client = new MongoClient(server.uri);
    onTestFinished(() => client.close().then(server.stop));
    const warnings: string[] = [];
    const connection = new MongoDB({ client, database: 'shop', logger: { warn: (text) => warnings.push(text) } });
    const items = client.db('shop').collection<any>('items');
    await fillOrders(items);
    expect([await readWhile({ connection, ...ORDERS }, deliver(items)), warnings]).toEqual([range(1000), []]);
    await readWhile({ connection, ...ORDERS, hint: { status: 1, _id: 1 } }, () => {});
    expect(warnings).toEqual([expect.stringMatching(/may be missed.*Remove the hint/)]);
  });

  it.each([
    ['its snapshot expires', 239],
    ['its plan is killed', 175],
  ])('comes once when %s', async (_, errorCode) => {
    const database = await withItems();
    await fillOrders(database.items);
    const { mongo, client, sent } = monitored(database);
    const data = { failCommands: ['getMore'], errorCode, appName: database.name };
    const meddle = async (rows: number) => {
      await deliver(database.items)(rows);
      if (rows === 200)
        await client.db('admin').command({ configureFailPoint: 'failCommand', mode: { times: 1 }, data });
    };
    expect(await readWhile({ connection: mongo, ...ORDERS }, meddle)).toEqual(range(1000));
    // The others only try whether the server can resume a scan.
    const reads = sent('find').filter(({ limit }) => limit !== 1);
    expect(reads.map(({ readConcern }) => readConcern.level)).toEqual(['snapshot', 'snapshot']);
  });

  it.each([undefined, { v: -1 }])('comes from a time series whose buckets grow, with the hint %j', async (hint) => {
    const { mongo, db } = await freshDatabase();
    const items = await db.createCollection<any>('items', { timeseries: { timeField: 'v', metaField: 'sensor' } });
    await items.createIndex({ v: -1 });
    const at = (seconds: number) => new Date(START + seconds * 1000);
    await items.insertMany(range(3000).map((n) => ({ _id: -1 - n, sensor: -1 - n, v: at(-600) })));
    const padding = 'x'.repeat(10_000);
    await items.insertMany(
      range(3000).map((_id) => ({ _id, sensor: _id % 600, v: at(1 + Math.floor(_id / 600)), padding })),
    );
    const grow = (rows: number) =>
      rows === 100 && items.insertMany(range(600).map((sensor) => ({ _id: 5000 + sensor, sensor, v: at(30) })));
    const settings = { connection: mongo, hint, hwm: { name: 'mark', expression: 'v' }, options: { batchSize: 50 } };
    expect(await readWhile(settings, grow, { start: at(0) })).toEqual(range(3000));
  });
});

it('takes a row whose transaction commits 90 seconds after it was stamped', async () => {
  const { run, add } = await incrementalJob(t.timestamp(), valued(secondsAgo(1)));
  await run();
  await add(1, secondsAgo(90));
  expect(await run()).toEqual([1]);
});

it.each([false, true])(
  'reads one snapshot for readConcernLevel=snapshot in the URI (under a mark: %s)',
  async (hasMark) => {
    const { uri, items } = await withItems(range(300).map((_id) => ({ _id, v: new Date(START) })));
    await using connection = new MongoDB({ uri: `${uri}&readConcernLevel=snapshot` });
    const options = { batchSize: 10, concurrency: 1, partitioner: new PaginateByCountPartitioner({ count: 5 }) };
    const hwm = hasMark ? { name: 'mark', expression: '_id' } : undefined;
    const meddle = (rows: number) => rows === 10 && items.deleteMany({});
    expect(await readWhile({ connection, options, hwm }, meddle)).toEqual(range(300));
  },
);

describe('under random indexes, filters and writes', () => {
  const COUNT = 240;
  const direction = fc.constantFrom(1, -1);
  const index = (paths: string[]) =>
    fc.uniqueArray(fc.tuple(fc.constantFrom(...paths), direction), {
      minLength: 1,
      maxLength: 3,
      selector: ([path]) => path,
    });
  /** Each keeps matching while a write turns `m.a` and `m.b` from 1 or 2 into the other. */
  const filters = fc.constantFrom(
    { 'm.a': { $in: [1, 2] } },
    { 'm.a': { $gt: 0 }, 'm.b': { $gte: 1 } },
    { $or: [{ 'm.a': 1 }, { 'm.b': 1 }] },
    { 'm.c': true },
  );
  const cases = (paths: string[]) =>
    fc.record({
      indexes: fc.array(index(paths), { minLength: 1, maxLength: 3 }),
      where: filters,
      hasMark: fc.boolean(),
      isView: fc.boolean(),
      partitions: fc.constantFrom(1, 3),
      writes: fc.array(fc.integer({ min: 0, max: 11 }), { minLength: 12, maxLength: 12 }),
    });

  it.each([
    ['a collection', false, ['m.a', 'm.b', 'm.c', 'v', '_id']],
    ['a time series', true, ['m.a', 'm.b', 'm.c', 'v']],
  ])('%s gives each document that keeps matching, once', async (_, isSeries, paths) => {
    const { mongo, db } = await freshDatabase();
    const property = fc.asyncProperty(cases(paths), async ({ indexes, where, hasMark, isView, partitions, writes }) => {
      await db.dropDatabase();
      const items = await db.createCollection<any>(
        'items',
        isSeries ? { timeseries: { timeField: 'v', metaField: 'm' } } : {},
      );
      await db.createCollection('view', { viewOn: 'items', pipeline: [] });
      for (const keys of indexes.filter((keys) => String(keys) !== '_id,-1'))
        await items.createIndex(Object.fromEntries(keys));
      const m = (n: number, a: number) => ({ group: n % 12, sensor: n % 120, a, b: a && 3 - a, c: a > 0 });
      const padding = 'x'.repeat(100);
      await items.insertMany([
        ...range(COUNT).map((_id) => ({
          _id,
          v: new Date(START + (_id % 3) * 1000),
          m: m(_id, 1 + (_id % 2)),
          padding,
        })),
        ...range(COUNT * 3).map((n) => ({ _id: -1 - n, v: new Date(START), m: { ...m(n, 0), group: -1, sensor: n } })),
      ]);
      let step = 0;
      const meddle = async () => {
        const group = writes[step++ % writes.length];
        const a = 1 + ((group + step) % 2);
        await items.updateMany({ 'm.group': group }, { $set: { 'm.a': a, 'm.b': 3 - a } });
        if (isSeries) await items.insertOne({ _id: COUNT + step, v: new Date(START + 9000 + step), m: m(group, a) });
      };
      const settings = {
        connection: mongo,
        source: isView ? 'view' : 'items',
        where,
        hwm: hasMark ? { name: 'mark', expression: 'v' } : undefined,
        options: { batchSize: 20, partitioner: new PaginateByCountPartitioner({ count: partitions }) },
      };
      expect((await readWhile(settings, meddle)).filter((id) => id < COUNT)).toEqual(range(COUNT));
    });
    await fc.assert(property, { seed: SEED, numRuns: Number(process.env.PROPERTY_RUNS ?? 15), endOnFailure: true });
  });
});

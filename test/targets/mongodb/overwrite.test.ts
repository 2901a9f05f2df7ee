import { BSON, type Db } from 'mongodb';
import { DataFrame, DBWriter, type MongoDB, t, WriteError, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { startProgram } from '../../support/processes.js';
import { errorOf, monitored, range, withItems } from '../../support/reading.js';

const ITEM = { _id: t.integer(), text: t.string() };
const frameOf = (...texts: string[]) =>
  DataFrame.from(
    texts.map((text, _id) => ({ _id, text })),
    t.struct(ITEM),
  );

const overwrite = (connection: MongoDB, frame: DataFrame<any>, options: WriteOptions = {}) =>
  new DBWriter({ connection, target: 'items', options: { ifExists: 'overwrite', ...options } }).run(frame);

async function stateOf(db: Db) {
  const collections = await db.listCollections({}, { nameOnly: false }).toArray();
  const items = db.collection<any>('items');
  return {
    names: collections.map(({ name }) => name).sort(),
    options: collections.find(({ name }) => name === 'items')?.options,
    indexes: (await items.indexes()).sort((a, b) => a.name!.localeCompare(b.name!)),
    documents: await items.find().sort({ _id: 1 }).toArray(),
  };
}

async function withGuardedItems() {
  const database = await withItems();
  const { db, items } = database;
  await items.drop();
  await db.createCollection('items', {
    validator: { text: { $not: /^bad/ } },
    validationLevel: 'moderate',
    collation: { locale: 'en', strength: 2 },
  });
  await items.createIndex({ text: 1 }, { unique: true });
  await items.createIndex({ text: 'text' }, { collation: { locale: 'simple' } });
  await items.createIndex({ at: -1 }, { expireAfterSeconds: 60, partialFilterExpression: { n: { $gt: 1 } } });
  await items.insertOne({ _id: 100, text: 'old' });
  return { ...database, before: await stateOf(db) };
}

describe('overwrite', () => {
  it('keeps indexes, validator and collation', async () => {
    const { mongo, db, before } = await withGuardedItems();
    expect(await overwrite(mongo, frameOf('a'))).toEqual({ rows: 1, inserted: 1, updated: 0, skipped: 0 });
    expect(await stateOf(db)).toEqual({ ...before, documents: [{ _id: 0, text: 'a' }] });
  });

  it.each([{ capped: true, size: 4096, max: 5 }, { clusteredIndex: { key: { _id: 1 }, unique: true } }])(
    'keeps %j',
    async (options) => {
      const { mongo, db, items } = await withItems();
      await items.drop();
      await db.createCollection('items', options);
      const before = await stateOf(db);
      await overwrite(mongo, frameOf('a'));
      expect(await stateOf(db)).toEqual({ ...before, documents: [{ _id: 0, text: 'a' }] });
    },
  );

  it('keeps the order of index keys that look like numbers', async () => {
    const { mongo, db, items } = await withItems();
    const key = new Map<string, 1>().set('text', 1).set('2024', 1);
    await items.createIndex(key);
    await overwrite(mongo, frameOf('a'));
    const { cursor } = await db.command({ listIndexes: 'items' }, { fieldsAsRaw: { firstBatch: true } });
    expect(Buffer.concat(cursor.firstBatch).includes(Buffer.from(BSON.serialize(key)))).toBe(true);
  });

  it('asks the primary for the indexes, whatever the connection prefers', async () => {
    const { mongo, commands } = monitored(await withItems(), { readPreference: 'secondaryPreferred' });
    await overwrite(mongo, frameOf('a'));
    const elsewhere = commands.filter(({ command }) => command.$readPreference?.mode === 'secondaryPreferred');
    expect(elsewhere.map(({ commandName }) => commandName)).toEqual([]);
  });

  it('empties the target for an empty frame', async () => {
    const { mongo, db, before } = await withGuardedItems();
    await overwrite(mongo, frameOf());
    expect(await stateOf(db)).toEqual({ ...before, documents: [] });
  });

  it('reads from its own target', async () => {
    const { mongo, items, reader } = await withItems(range(300).map((_id) => ({ _id, text: 'old' })));
    const frame = await reader(ITEM, { where: { _id: { $gte: 100 } }, options: { batchSize: 20 } }).run();
    await overwrite(mongo, frame, { maxBatchSize: 20 });
    expect(await items.distinct('_id')).toEqual(range(200, 100));
  });

  it.each([
    ['the validator', 'bad'],
    ['a unique index, under the collation', 'A'],
  ])('leaves all as it was when a row fails %s', async (_, text) => {
    const { mongo, db, before } = await withGuardedItems();
    const error = await errorOf(overwrite(mongo, frameOf('a', 'b', text), { maxBatchSize: 1 }));
    expect(error).toMatchObject({ name: 'WriteError', id: 2 });
    expect(error.message).toContain('the target is as it was');
    expect(await stateOf(db)).toEqual(before);
  });

  it('leaves all as it was when the frame fails', async () => {
    const { mongo, db, before } = await withGuardedItems();
    function* rows() {
      yield* range(1500).map((_id) => ({ _id, text: String(_id) }));
      throw new Error('The source broke.');
    }
    await expect(overwrite(mongo, DataFrame.from(rows(), t.struct(ITEM)))).rejects.toThrow('The source broke.');
    expect(await stateOf(db)).toEqual(before);
  });

  it('leaves all as it was at a signal, even during the last request', async () => {
    const { mongo, db, before } = await withGuardedItems();
    const controller = new AbortController();
    const options = { signal: controller.signal, onProgress: () => controller.abort('enough') };
    expect(await errorOf(overwrite(mongo, frameOf('a'), options))).toBe('enough');
    expect(await stateOf(db)).toEqual(before);
  });

  it('leaves the target whole when killed, and the next one sweeps the staging', async () => {
    const { mongo, db, uri, before } = await withGuardedItems();
    const job = startProgram('overwrite-job', { uri });
    expect(await job.next()).toMatchObject({ rows: 4 });
    await job.kill();
    expect(await stateOf(db)).toEqual({ ...before, names: ['items', expect.stringMatching(/^tidemark_staging_/)] });
    await overwrite(mongo, frameOf('a'));
    expect(await stateOf(db)).toEqual({ ...before, documents: [{ _id: 0, text: 'a' }] });
  });

  it('gives way to another that begins meanwhile', async () => {
    const { mongo, db, before } = await withGuardedItems();
    const onProgress = ({ rows }: { rows: number }) => rows === 1 && overwrite(mongo, frameOf('later'));
    await expect(overwrite(mongo, frameOf('a', 'b'), { maxBatchSize: 1, onProgress })).rejects.toThrow(WriteError);
    expect(await stateOf(db)).toEqual({ ...before, documents: [{ _id: 0, text: 'later' }] });
  });
});

describe('overwrite of a time series', () => {
  const POINT = t.struct({ _id: t.integer(), at: t.any().optional(), sensor: t.string() });
  const point = (_id: number) => ({ _id, at: new Date(Date.UTC(2100, 0, _id)), sensor: 'a' });

  async function withSeries() {
    const database = await withItems();
    const { db, items } = database;
    await items.drop();
    const timeseries = { timeField: 'at', metaField: 'sensor', granularity: 'minutes' };
    await db.createCollection('items', { timeseries, expireAfterSeconds: 3600 });
    await items.createIndex({ sensor: 1, at: -1 });
    await items.insertOne(point(100));
    return { ...database, before: await stateOf(db) };
  }

  it('keeps its options and indexes', async () => {
    const { mongo, db, before } = await withSeries();
    await overwrite(mongo, DataFrame.from([point(1), point(2)], POINT));
    expect(await stateOf(db)).toEqual({ ...before, documents: [point(1), point(2)] });
  });

  it.each([{}, { at: 'noon' }, { at: [new Date(0)] }])('leaves it whole when a row has the time %j', async (time) => {
    const { mongo, db, before } = await withSeries();
    const error = await errorOf(overwrite(mongo, DataFrame.from([point(1), { _id: 2, sensor: 'a', ...time }], POINT)));
    expect(error).toMatchObject({ name: 'WriteError', id: 2 });
    expect(await stateOf(db)).toEqual(before);
  });

  it('sends its write concern with the removal of the old rows', async () => {
    const { mongo, sent } = monitored(await withSeries());
    await overwrite(mongo, DataFrame.from([point(1)], POINT), { writeConcern: { w: 1, journal: true } });
    expect(sent('drop').find(({ drop }) => drop === 'items')?.writeConcern).toEqual({ w: 1, j: true });
  });
});

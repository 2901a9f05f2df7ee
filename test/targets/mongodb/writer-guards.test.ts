import { Decimal128, Long, ObjectId } from 'mongodb';
import { DBReader, DBWriter, IncrementalStrategy, MemoryHWMStore, MongoDB, MongoHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { messageFor } from '../../../src/support/errors.js';
import { JOB } from '../../../src/support/wording.js';
import { DigestSet } from '../../../src/targets/digest-set.js';
import { errorOf, exactContents, monitored, range, withItems } from '../../support/reading.js';

const id = { _id: t.integer() };
const write = async (connection: MongoDB, target: string, frame: any, options: any = {}) =>
  new DBWriter({ connection, target, options }).run(await frame);

describe('an overwrite', () => {
  it('refuses a source that does not exist, and takes an empty one', async () => {
    const { mongo, db, items, reader, uri } = await withItems([{ _id: 1 }]);
    await db.createCollection('view', { viewOn: 'itemz', pipeline: [] });
    await using elsewhere = new MongoDB({ uri, database: 'no_such_database' });
    const missing = await reader(id, { source: 'itemz' }).run();
    for (const frame of [
      missing,
      missing.filter(() => true).map(t.struct(id), (row: any) => row),
      await mongo.pipeline('itemz', [{ $match: {} }], { dfSchema: t.struct(id) }),
      await reader(id, { source: 'view' }).run(),
      await reader(id, { connection: elsewhere }).run(),
    ]) {
      const error = await errorOf(write(mongo, 'items', frame, { ifExists: 'overwrite' }));
      expect(error.message).toContain('the source does not exist');
    }
    expect(await items.countDocuments()).toBe(1);
    await db.createCollection('itemz');
    await write(mongo, 'items', reader(id, { source: 'view' }).run(), { ifExists: 'overwrite' });
    expect(await items.countDocuments()).toBe(0);
  });

  it('refuses a missing collection that a stage or a view brings in', async () => {
    const { mongo, db, items, reader } = await withItems([{ _id: 1 }]);
    const lookup = { $lookup: { from: 'itemz', localField: '_id', foreignField: '_id', as: 'found' } };
    await db.createCollection('joined', { viewOn: 'items', pipeline: [lookup] });
    const graph = { from: 'itemz', startWith: 1, connectFromField: 'a', connectToField: 'b', as: 'found' };
    const frames = [
      { $unionWith: 'itemz' },
      { $unionWith: { coll: 'items', pipeline: [lookup] } },
      { $unionWith: 'joined' },
      lookup,
      { $graphLookup: graph },
      { $facet: { part: [lookup] } },
    ].map((stage) => reader(id, { pipeline: [stage, { $match: { _id: 2 } }] }));
    for (const frame of [...frames, reader(id, { source: 'joined' })]) {
      const error = await errorOf(write(mongo, 'items', frame.run(), { ifExists: 'overwrite' }));
      expect(error.message).toContain('has no collection "itemz"');
    }
    expect(await items.countDocuments()).toBe(1);
    await db.createCollection('itemz');
    for (const frame of frames) await write(mongo, 'items', frame.run(), { ifExists: 'overwrite' });
    expect(await items.countDocuments()).toBe(0);
  });
});

describe('a frame written onto its own source', () => {
  const fields = { ...id, lines: t.array(t.struct({ sku: t.string() })) };
  const documents = (last: object) => [
    ...range(600).map((_id) => ({ _id, lines: [{ sku: 'a' }] })),
    { _id: 600, lines: [], ...last },
  ];

  it.each([
    [{ note: null }, {}, 'note'],
    [{ lines: [{ sku: 'a', qty: 1 }] }, {}, 'lines.qty'],
    [{ lines: [{ sku: 'a', qty: 1 }] }, { operationType: 'update' }, 'lines.qty'],
  ])('is refused before any write where %j would go, with %j', async (last, options, path) => {
    const database = await withItems(documents(last));
    const { mongo, sent } = monitored(database);
    const frame = await database.reader(fields).run();
    for (const written of [frame, frame.filter(() => true)])
      expect((await errorOf(write(mongo, 'items', written, options))).message).toContain(`would lose "${path}"`);
    expect([...sent('insert'), ...sent('update')]).toEqual([]);
  });

  it.each([
    [{ ...id, v: t.string().coerce() }, { _id: 1, v: { city: 'Oslo' } }, 'another "v"'],
    [{ ...id, v: t.string() }, { _id: 1, v: new ObjectId() }, 'another "v"'],
    [{ ...id, v: t.float(), _rescued: t.rescued() }, { _id: 1, v: 0.1 }, 'another "v"'],
    [{ ...id, v: t.array(t.day().coerce()) }, { _id: 1, v: [new Date(5)] }, 'another "v"'],
    [{ ...id, v: t.integer().nullable() }, { _id: 1, v: 'unfit' }, 'another "v"'],
    [{ _id: t.string() }, { _id: new ObjectId() }, 'would add a document'],
    [{ v: t.integer() }, { _id: 1, v: 1 }, 'the schema has no _id'],
  ])('is refused where the schema would change or copy a document (%#)', async (fields, document, message) => {
    const { mongo, db, reader } = await withItems([document]);
    const before = await exactContents(db, 'items');
    const frame = await reader(fields, { options: { mode: 'permissive' } }).run();
    for (const operationType of ['replace', 'update'])
      expect((await errorOf(write(mongo, 'items', frame, { operationType }))).message).toContain(message);
    expect(await exactContents(db, 'items')).toEqual(before);
  });

  it("is checked whole where it outgrows memory, and refused in its reader's words", async () => {
    const text = 'x'.repeat(1_000_000);
    const { mongo, items, reader } = await withItems([
      ...range(11).map((_id) => ({ _id, text })),
      { _id: 11, text, n: 1 },
    ]);
    const frame = await reader({ ...id, text: t.string() }).run();
    const error = await errorOf(write(mongo, 'items', frame));
    expect(error).toMatchObject({ reason: 'targetIsSource', facts: { target: 'items' } });
    expect(error.message).toContain('select()');
    expect(messageFor(error, JOB)).not.toContain('()');
    expect(await write(mongo, 'items', frame, { operationType: 'update' })).toMatchObject({ updated: 12 });
    expect(await items.countDocuments({ n: 1 })).toBe(1);
  });

  it('is refused for a time series, unless inserts are asked for', async () => {
    const { mongo, db, reader } = await withItems();
    const series = await db.createCollection('series', { timeseries: { timeField: 'at' } });
    await series.insertOne({ at: new Date() });
    const frame = await reader({ _id: t.objectId(), at: t.timestamp() }, { source: 'series' }).run();
    expect((await errorOf(write(mongo, 'series', frame))).message).toContain('a time series takes only inserts');
    await write(mongo, 'series', frame, { operationType: 'insert' });
    expect(await series.countDocuments()).toBe(2);
  });

  it('converts what a cast or an option asks for, and warns of a wider number', async () => {
    const { mongo, items, reader, warnings } = await withItems([{ _id: 1, p: 0.1, n: 1, json: '[1]' }]);
    const fields = { ...id, p: t.double(), n: t.integer(), json: t.any() };
    await write(mongo, 'items', (await reader(fields).run()).cast({ p: t.float() }));
    await write(mongo, 'items', reader(fields).run(), { convertJson: true });
    expect([await items.findOne(), warnings]).toEqual([{ _id: 1, p: Math.fround(0.1), n: 1, json: [1] }, []]);
    await write(mongo, 'items', reader({ ...fields, n: t.long() }).run());
    expect(warnings).toEqual([expect.stringContaining('such as "n"')]);
  });

  it("does not take another writer's update for a conversion", async () => {
    const { mongo, items, reader } = await withItems([{ _id: 1, v: 'a' }]);
    const frame = await reader({ ...id, v: t.string() }).run();
    const updated = frame.filter(() => items.updateOne({}, { $set: { v: 'b' } }));
    expect((await write(mongo, 'items', updated)).updated).toBe(1);
  });

  it('is written where nothing goes, or where that is meant', async () => {
    const { mongo, items, reader } = await withItems(documents({ note: 'x' }));
    const frame = await reader(fields).run();
    let calls = 0;
    expect(
      (
        await write(
          mongo,
          'items',
          frame.filter(() => calls++ < 600),
        )
      ).updated,
    ).toBe(600);
    await write(mongo, 'items', frame, { operationType: 'update' });
    await write(mongo, 'items', reader({ ...fields, _rescued: t.rescued() }).run());
    expect(await items.find().toArray()).toEqual(documents({ note: 'x' }));
    await write(mongo, 'items', frame.select('_id'));
    expect(await items.findOne({ _id: 600 })).toEqual({ _id: 600 });
  });
});

describe('ids that merge', () => {
  const merged = [expect.stringMatching(/had the _id of an earlier row.*idFieldList.*"insert"/)];
  const hex = new ObjectId();

  it('warns of a pipeline, a view or a time series that repeats one, and only then', async () => {
    const { mongo, db, reader, warnings } = await withItems([{ _id: 1, tags: [1, 2, 3], one: [1] }]);
    await db.createCollection('view', { viewOn: 'items', pipeline: [{ $unwind: '$tags' }] });
    const series = await db.createCollection<any>('series', { timeseries: { timeField: 'at' } });
    await series.insertMany([1, Long.fromInt(1)].map((_id) => ({ _id, at: new Date() })));
    for (const settings of [{ pipeline: { $unwind: '$tags' } }, { source: 'view' }, { source: 'series' }]) {
      for (const ifExists of ['append', 'overwrite']) {
        await write(mongo, 'copy', reader({ _id: t.any() }, settings).run(), { ifExists });
        expect(warnings.splice(0)).toEqual(merged);
      }
    }
    await write(mongo, 'copy', reader(id, { pipeline: { $unwind: '$one' } }).run());
    expect(warnings).toEqual([]);
  });

  it.each([
    [t.string(), [hex, String(hex)]],
    [t.objectId().coerce(), [hex, String(hex)]],
    [t.integer().coerce(), [1, '1']],
    [t.double().coerce(), ['0.1', '0.10000000000000000001'].map((text) => new Decimal128(text))],
    [t.day().coerce(), [new Date(1), new Date(2)]],
  ])('warns where %s makes one of two, in a read or a cast', async (type, ids) => {
    const { mongo, reader, warnings } = await withItems(ids.map((_id) => ({ _id })));
    for (const frame of [
      await reader({ _id: type }).run(),
      (await reader({ _id: t.any() }).run()).cast({ _id: type }),
    ]) {
      await write(mongo, 'copy', frame);
      expect(warnings.splice(0).filter((text) => text.includes('idFieldList'))).toEqual(merged);
    }
  });

  it('says so where the twin may lie in an earlier window', async () => {
    const { mongo, items, reader, warnings } = await withItems([{ _id: String(hex), n: 1 }]);
    const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
    const source = reader({ _id: t.string(), n: t.integer() }, { hwm: { name: 'n', expression: 'n' } });
    const copy = () => strategy.run(() => write(mongo, 'copy', source.run()));
    await copy();
    await items.insertOne({ _id: hex, n: 2 });
    await copy();
    expect(warnings).toContainEqual(expect.stringContaining('merged with those of another window'));
  });

  it("names the target's collation where that folds them", async () => {
    const { mongo, db, reader, warnings } = await withItems([{ _id: 'a' }, { _id: 'A' }]);
    await db.createCollection('copy', { collation: { locale: 'en', strength: 2 } });
    const frame = await reader({ _id: t.string() }).run();
    await write(mongo, 'copy', frame, { operationType: 'update' });
    expect(warnings).toEqual([expect.stringContaining('its collation holds ids equal')]);
    expect((await errorOf(write(mongo, 'copy', frame))).message).toContain('collation');
  });

  it('tells many ids apart', () => {
    const seen = new DigestSet();
    const keys = range(200_000).map((n) => `n${n}`);
    expect([keys.every((key) => seen.add(key)), keys.some((key) => seen.add(key))]).toEqual([true, false]);
  });
});

describe('a borrowed client', () => {
  it.each([
    { useBigInt64: true },
    { raw: true },
    { promoteValues: false },
    { promoteLongs: false, promoteBuffers: true, bsonRegExp: true },
    { serverApi: { version: '1', strict: true, deprecationErrors: true } },
  ])('reads, writes, overwrites and keeps marks with %j', async (options) => {
    const database = await withItems(range(5).map((_id) => ({ _id, n: _id })));
    const { db, warnings } = database;
    const { mongo: connection } = monitored(database, options);
    await db
      .collection('copy')
      .createIndexes([{ key: { a: 'text' } }, { key: { b: 1 }, sparse: true }, { key: { n: 1 } }]);
    await db.createCollection('capped', { capped: true, size: 4096 });
    const settings = { connection, source: 'items', dfSchema: await connection.inferSchema('items') };
    const reader = new DBReader<any>({ ...settings, hwm: { name: 'a', expression: '_id' } });
    const strategy = new IncrementalStrategy({ store: new MongoHWMStore({ connection }) });
    const copy = () => strategy.run(() => write(connection, 'copy', reader.run()));
    expect([(await copy()).inserted, (await copy()).rows]).toEqual([5, 0]);
    for (const target of ['copy', 'capped', 'fresh']) {
      await write(connection, target, new DBReader({ ...settings, where: { n: 1 } }).run(), { ifExists: 'overwrite' });
      expect(await db.collection(target).find().toArray()).toEqual([{ _id: 1, n: 1 }]);
    }
    expect([(await db.collection('copy').indexes()).length, warnings]).toEqual([4, []]);
    expect(await db.listCollections({ name: /staging/ }).toArray()).toEqual([]);
  });
});

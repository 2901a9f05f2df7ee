import { Binary, Decimal128, Double, Long, MaxKey, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import { ChangeStreamStrategy, DBReader, HWMError, IncrementalStrategy, StrategyError, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { Item, itemsUpTo, mirrored } from './mirror.js';

const AnyId = t.struct({ _id: t.any(), n: t.integer() });

describe('a window of changes', () => {
  it('has the latest version of each changed document, and the ids of the deleted', async () => {
    const { items, sync, warnings } = await mirrored();
    await items.insertMany(itemsUpTo(3));
    expect(await sync()).toEqual([{ rows: itemsUpTo(3), deleted: [] }]);

    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await items.updateOne({ _id: 0 }, { $set: { n: 2 } });
    await items.deleteMany({ _id: { $in: [1, 2] } });
    await items.insertOne({ _id: 2, n: 5 });
    const rows = [
      { _id: 0, n: 2 },
      { _id: 2, n: 5 },
    ];
    expect(await sync()).toEqual([{ rows, deleted: [1] }]);
    expect(await sync()).toEqual([{ rows: [], deleted: [] }]);
    expect(warnings).toEqual([]);
  });

  it('deletes what leaves where or is dropped by filter, but not what a lenient mode drops', async () => {
    const { items, reader, strategy, apply } = await mirrored(
      {},
      { where: { n: { $ne: 1 } }, options: { mode: 'dropMalformed' } },
    );
    const sync = () => strategy.run(async () => apply((await reader.run()).filter(({ n }) => n !== 2)));
    await items.insertMany(itemsUpTo(4));
    await sync();
    for (const [_id, n] of [1, 2, 'text', 3].entries()) await items.updateOne({ _id }, { $set: { n } });
    expect(await sync()).toEqual([{ rows: [{ _id: 3, n: 3 }], deleted: [0, 1] }]);
  });

  it('gives its deletes before the frame is read, and none for another frame', async () => {
    const { items, mongo, reader, strategy, sync } = await mirrored();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.deleteOne({ _id: 1 });
    const results = await strategy.run(async () => {
      const frame = await reader.run();
      return [await frame.deletedIds(), await frame.toArray()];
    });
    expect(results).toEqual([[[1], []]]);
    const whole = await new DBReader({ connection: mongo, source: 'items', dfSchema: Item }).run();
    expect(await whole.deletedIds()).toEqual([]);
  });

  it('keeps its mark if nothing took its deletes', async () => {
    const { items, reader, strategy, sync } = await mirrored();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.deleteOne({ _id: 1 });
    const forgetful = strategy.run(async () => (await reader.run()).toArray());
    await expect(forgetful).rejects.toThrow(StrategyError);
    await expect(forgetful).rejects.toThrow(/has deletes, and nothing took them/);
    expect(await sync()).toEqual([{ rows: [], deleted: [1] }]);
  });

  it('may end inside a transaction, and the next run goes on from there', async () => {
    const { client, items, strategy, block, sync } = await mirrored({ maxChanges: 4, start: 'now' });
    await items.insertOne({ _id: 100, n: 0 });
    expect(await sync()).toEqual([{ rows: [], deleted: [] }]);
    await client.withSession((session) => session.withTransaction(() => items.insertMany(itemsUpTo(10), { session })));
    const failing = strategy.run(({ index }) => (index === 0 ? block() : Promise.reject(new Error('stop'))));
    await expect(failing).rejects.toThrow('stop');
    expect((await sync()).map(({ rows }) => rows.map(({ _id }) => _id))).toEqual([
      [4, 5, 6, 7],
      [8, 9],
    ]);
  });

  it('takes 1, 1.0 and the Int64 1 for one id, and keeps the order of fields apart', async () => {
    const { items, sync } = await mirrored({}, { dfSchema: AnyId });
    await items.insertMany([1, { a: 1, b: 2 }, { b: 2, a: 1 }].map((_id) => ({ _id, n: 0 })));
    await sync();
    await items.deleteOne({ _id: 1 });
    await items.insertOne({ _id: new Double(1), n: 1 });
    await items.deleteOne({ _id: 1 });
    await items.insertOne({ _id: Long.fromNumber(1), n: 2 });
    await items.deleteOne({ _id: { b: 2, a: 1 } });
    const [{ rows, deleted }] = await sync();
    expect(rows).toEqual([{ _id: Long.fromNumber(1), n: 2 }]);
    expect(deleted.map((id) => Object.keys(id as object))).toEqual([['b', 'a']]);
  });

  it('deletes no id that comes back as an equal decimal', async () => {
    const { items, sync } = await mirrored({}, { dfSchema: AnyId });
    await sync();
    await items.insertMany([Infinity, -Infinity, NaN, 2 ** -30].map((_id) => ({ _id, n: 0 })));
    await sync();
    await items.deleteMany({});
    const decimals = ['Infinity', '-Infinity', 'NaN', '9.31322574615478515625E-10'].map(Decimal128.fromString);
    await items.insertMany(decimals.map((_id) => ({ _id, n: 1 })));
    const [{ rows, deleted }] = await sync();
    expect([rows.length, deleted]).toEqual([4, []]);
  });

  it('reads ObjectIds as text, until a string could be the same id', async () => {
    const { items, sync } = await mirrored({}, { dfSchema: t.struct({ _id: t.string() }) });
    const [kept, gone] = [new ObjectId(), new ObjectId()];
    await items.insertMany([{ _id: kept }, { _id: gone }]);
    await sync();
    await items.deleteOne({ _id: gone });
    expect(await sync()).toEqual([{ rows: [], deleted: [gone.toHexString()] }]);
    await items.insertOne({ _id: kept.toHexString() });
    await items.deleteOne({ _id: kept.toHexString() });
    await expect(sync()).rejects.toThrow(/both strings and ObjectIds.*t\.any\(\)/);
  });

  it('has data when it has only deletes, and moves on when a block skips an empty one', async () => {
    const { items, db, reader, strategy, store, block, sync } = await mirrored();
    const skipping = () => strategy.run(async () => ((await reader.hasData()) ? block() : 'idle'));
    await items.insertMany(itemsUpTo(1));
    await sync();
    await items.deleteMany({});
    expect(await skipping()).toEqual([{ rows: [], deleted: [0] }]);
    const before = (await store.get('items'))!.value as Timestamp;
    await db.collection('others').insertOne({});
    expect(await skipping()).toEqual(['idle']);
    expect(((await store.get('items'))!.value as Timestamp).greaterThan(before)).toBe(true);
  });
});

describe('the first copy', () => {
  const ids = [
    new MinKey(),
    null,
    NaN,
    -1.5,
    2,
    Long.fromString('9007199254740993'),
    Decimal128.fromString('1E+30'),
    '',
    'a',
    {},
    new Map([
      ['2', 1],
      ['1', 1],
    ]),
    { $ref: 'others', $id: 1 },
    new Binary(Buffer.from('x')),
    new UUID(),
    new ObjectId(),
    false,
    new Date(0),
    new Timestamp({ t: 1, i: 1 }),
    new MaxKey(),
  ];

  it.each([1, 2, 5, 100])('reads ids of every type once, with maxChanges %i, and follows them', async (maxChanges) => {
    const { db, items, sync, copy } = await mirrored({ maxChanges }, { dfSchema: AnyId });
    await db.command({ insert: 'items', documents: ids.map((_id, n) => ({ _id, n })) });
    const numbers = async () => (await sync()).flatMap(({ rows }) => rows.map(({ n }) => n)).sort((a, b) => a - b);
    expect(await numbers()).toEqual([...ids.keys()]);
    await items.updateMany({}, { $inc: { n: 100 } });
    expect(await numbers()).toEqual(ids.map((_, n) => n + 100));
    await items.deleteMany({});
    await sync();
    expect(copy.size).toBe(0);
  });

  it('loses one window to a failure, and delivers the deletes of rows that the failed attempt wrote', async () => {
    const { items, strategy, block, sync, rows } = await mirrored({ maxChanges: 100 });
    await items.insertMany(itemsUpTo(350));
    const failing = strategy.run(async ({ index }) => {
      await block();
      if (index === 1) throw new Error('stop');
    });
    await expect(failing).rejects.toThrow('stop');
    await items.deleteOne({ _id: 150 });
    const windows = await sync();
    expect(windows.flatMap((window) => window.rows)).toHaveLength(249);
    expect(rows()).toEqual(await items.find().toArray());
  });

  it('takes changes between its windows', async () => {
    const { items, strategy, block } = await mirrored({ maxChanges: 10 });
    await items.insertMany(itemsUpTo(300));
    const windows = await strategy.run(async ({ index }) => {
      const window = await block();
      if (index === 0) await items.deleteOne({ _id: 0 });
      await new Promise((resolve) => setTimeout(resolve, 20));
      return window;
    });
    const deleting = windows.findIndex(({ deleted }) => deleted.length > 0);
    expect(windows[deleting].deleted).toEqual([0]);
    expect(deleting).toBeLessThan(windows.length - 1);
  });

  it('is explained without a mark being saved', async () => {
    const { items, reader, strategy, store } = await mirrored({ maxChanges: 128 });
    await items.insertMany(itemsUpTo(300));
    const [plan] = await strategy.run(() => reader.explain());
    expect(plan).toMatchObject({ index: undefined, partitionField: undefined, partitions: [{}] });
    expect(await store.get('items')).toBeUndefined();
  });
});

describe('a change mark', () => {
  it('waits for a source that does not exist yet, and then copies all of it', async () => {
    const { items, sync, warnings, rows } = await mirrored({ start: 'now' });
    await sync();
    expect(warnings).toEqual([expect.stringContaining('has no collection "items"')]);
    await items.insertMany(itemsUpTo(2));
    await sync();
    expect(rows()).toEqual(itemsUpTo(2));
  });

  it.each([
    ['dropped', (items: any) => items.drop()],
    ['renamed', (items: any) => items.rename('moved')],
    ['replaced', (items: any) => items.drop().then(() => items.insertOne({ _id: 9, n: 9 }))],
  ])('deletes nothing when the source is %s', async (word, destroy) => {
    const { items, sync, rows } = await mirrored();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.updateMany({}, { $set: { n: 1 } });
    await destroy(items);
    await expect(sync()).rejects.toThrow(HWMError);
    await expect(sync()).rejects.toMatchObject({ facts: { cause: word } });
    await expect(sync()).rejects.toThrow(
      new RegExp(`${word}.*${word === 'renamed' ? 'source to "moved"' : 'store.reset'}`),
    );
    expect(rows()).toEqual(itemsUpTo(2));
  });

  it('copies a replaced source again under onHistoryLost "snapshot", and warns', async () => {
    const { items, sync, rows, warnings } = await mirrored({ onHistoryLost: 'snapshot' });
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.drop();
    await items.insertOne({ _id: 1, n: 1 });
    await sync();
    expect(rows().map(({ n }) => n)).toEqual([0, 1]);
    expect(warnings).toEqual([expect.stringContaining('deleted in the gap remain')]);
  });

  it('warns once when the query or the schema has changed', async () => {
    const { items, mongo, strategy, apply, sync, warnings } = await mirrored();
    await items.insertMany(itemsUpTo(1));
    await sync();
    const dfSchema = t.struct({ _id: t.integer() });
    const other = new DBReader({
      connection: mongo,
      source: 'items',
      dfSchema,
      where: { n: 0 },
      hwm: { name: 'items' },
    });
    for (let i = 0; i < 2; i++) await strategy.run(async () => apply(await other.run()));
    expect(warnings).toEqual([expect.stringMatching(/where or pipeline and the schema.*verify.*repair/)]);
  });

  it('is not mixed up with a mark on a field', async () => {
    const { items, mongo, store, reader, strategy, sync } = await mirrored();
    await items.insertMany(itemsUpTo(1));
    const byField = (name: string) =>
      new DBReader({ connection: mongo, source: 'items', dfSchema: Item, hwm: { name, expression: 'n' } });
    const incremental = new IncrementalStrategy({ store });
    await expect(incremental.run(() => reader.run())).rejects.toThrow(/expression is missing.*ChangeStreamStrategy/);
    await expect(strategy.run(() => byField('items').run())).rejects.toThrow(/Remove hwm.expression/);

    await incremental.run(async () => (await byField('items').run()).toArray());
    await expect(sync()).rejects.toThrow(/follows the field n, and this reader follows the change stream/);
    await store.reset('items');
    await sync();
    await expect(incremental.run(() => byField('items').run())).rejects.toThrow(/follows the change stream/);
  });
});

describe('follow', () => {
  it('calls the block for changes alone, and ends on its signal', async () => {
    const { items, block, follow, rows } = await mirrored({ intervalMs: 10 });
    const windows: any[] = [];
    const { end } = follow(async () => windows.push(await block()));
    await expect.poll(() => windows.length).toBe(1);
    await items.insertMany(itemsUpTo(3));
    await expect.poll(rows, { timeout: 10_000 }).toEqual(itemsUpTo(3));
    await items.deleteOne({ _id: 2 });
    await expect.poll(rows, { timeout: 10_000 }).toEqual(itemsUpTo(2));
    await end();
    expect(windows.slice(1).filter((window) => window.rows.length + window.deleted.length === 0)).toEqual([]);
  });

  it('ends with an error when the source is dropped', async () => {
    const { items, follow, rows } = await mirrored();
    await items.insertMany(itemsUpTo(2));
    const { ended } = follow();
    await expect.poll(rows).toEqual(itemsUpTo(2));
    await items.drop();
    await expect(ended).rejects.toThrow(/was dropped/);
    expect(rows()).toEqual(itemsUpTo(2));
  });

  it('keeps a second run out, and hands over to a standby', async () => {
    const { items, store, block, follow, sync, rows, warnings } = await mirrored({ leaseMs: 600 });
    await items.insertMany(itemsUpTo(1));
    const first = follow();
    await expect.poll(rows).toHaveLength(1);
    await expect(sync()).rejects.toMatchObject({ code: 'HWM_CONFLICT', message: expect.stringContaining('in use by') });

    follow(block, new ChangeStreamStrategy({ store }));
    await expect.poll(() => warnings.join(), { timeout: 10_000 }).toContain('stands by');
    await first.end();
    await items.insertOne({ _id: 1, n: 0 });
    await expect.poll(rows, { timeout: 10_000 }).toEqual(itemsUpTo(2));
  });
});

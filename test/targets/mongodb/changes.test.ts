import { Binary, Double, Long, MaxKey, MinKey, ObjectId } from 'mongodb';
import { DataFrame, DBWriter, t, WriteError, type WriteResult } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { Item, itemsUpTo } from '../../changes/mirror.js';
import { errorOf, exactContents, monitored, range } from '../../support/reading.js';
import { following } from './following.js';

const NOTHING = { rows: 0, inserted: 0, updated: 0, skipped: 0, deleted: 0 };
const OPERATIONS = ['replace', 'update'] as const;
const AnyId = t.struct({ _id: t.any(), n: t.integer() });
const TextId = t.struct({ _id: t.string(), n: t.integer() });
const CASELESS = { locale: 'en', strength: 2 };

describe('onDelete', () => {
  it('deletes by default, and counts the rows that were there', async () => {
    const progress: WriteResult[] = [];
    const { items, sync, rows, writer, warnings } = await following({ onProgress: (each) => progress.push(each) });
    await items.insertMany(itemsUpTo(4));
    expect(await sync()).toEqual([{ ...NOTHING, rows: 4, inserted: 4 }]);
    await items.insertMany([4, 5].map((_id) => ({ _id, n: 0 })));
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await items.deleteMany({ _id: { $in: [1, 2, 5] } });
    const result = { rows: 2, inserted: 1, updated: 1, skipped: 0, deleted: 2 };
    expect(await sync()).toEqual([result]);
    expect(progress.map(({ deleted }) => deleted)).toEqual([0, 2, 2]);
    expect(progress.at(-1)).toEqual(result);
    expect(await rows()).toEqual(await items.find().toArray());
    expect(await sync()).toEqual([NOTHING]);
    expect(await writer.run(DataFrame.from(itemsUpTo(1), Item))).not.toHaveProperty('deleted');
    expect(warnings).toEqual([]);
  });

  it.each(OPERATIONS)('marks once, and a returning row clears that, under %s', async (operationType) => {
    const { items, sync, rows } = await following({ onDelete: 'mark', operationType }, { where: { n: 0 } });
    await items.insertMany([...itemsUpTo(2), { _id: 2, n: 1 }]);
    await sync();
    await items.updateMany({ _id: { $gt: 0 } }, { $inc: { n: 1 } });
    expect(await sync()).toEqual([{ ...NOTHING, deleted: 1 }]);
    const marked = await rows();
    expect(marked).toEqual([
      { _id: 0, n: 0 },
      { _id: 1, n: 0, _deletedAt: expect.any(Date) },
    ]);
    await items.deleteOne({ _id: 1 });
    expect(await sync()).toEqual([NOTHING]);
    expect(await rows()).toEqual(marked);
    await items.insertOne({ _id: 1, n: 0 });
    expect(await sync()).toEqual([{ ...NOTHING, rows: 1, updated: 1 }]);
    expect(await rows()).toEqual(itemsUpTo(2));
  });

  it('ignores deletes, and the mark moves on', async () => {
    const { items, sync, rows, block, strategy } = await following({ onDelete: 'ignore' });
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.deleteMany({});
    expect(await sync()).toEqual([NOTHING]);
    expect(await rows()).toEqual(itemsUpTo(2));
    expect(await strategy.run(block)).toEqual([{ rows: [], deleted: [] }]);
  });
});

describe('operationType "update"', () => {
  it.each(['note', 'a.b', '$price'])(
    "unsets %s when a row lacks it, and keeps the target's own fields",
    async (name) => {
      const dfSchema = t.struct({ _id: t.integer(), n: t.integer(), [name]: t.string().optional() });
      const { items, copy, sync, rows } = await following({ operationType: 'update' }, { dfSchema });
      await items.insertMany([0, 1].map((_id) => ({ _id, n: 0, [name]: 'x' })));
      await sync();
      await copy.updateMany({}, { $set: { own: true } });
      await items.replaceOne({ _id: 0 }, { n: 1 });
      await items.insertOne({ _id: 2, n: 2 });
      await sync();
      expect(await rows()).toEqual([
        { _id: 0, n: 1, own: true },
        { _id: 1, n: 0, [name]: 'x', own: true },
        { _id: 2, n: 2 },
      ]);
    },
  );

  it('warns once that the fields of rescued documents may stay', async () => {
    const dfSchema = t.struct({ _id: t.integer(), n: t.integer(), rest: t.rescued() });
    const { items, sync, rows, warnings } = await following({ operationType: 'update' }, { dfSchema });
    for (const _id of [0, 1]) {
      await items.insertOne({ _id, n: 0, extra: 1 });
      await sync();
    }
    expect(await rows()).toEqual(await items.find().toArray());
    expect(warnings.filter((text) => text.includes('those stay when the source removes them'))).toHaveLength(1);
  });
});

describe.each(OPERATIONS)('ids under %s', (operationType) => {
  it.each(['delete', 'mark'] as const)(
    'may have any type, and are never queries, with onDelete %s',
    async (onDelete) => {
      const { db, items, copy, sync } = await following({ operationType, onDelete }, { dfSchema: AnyId });
      const odd = [null, '$n', '/.*/', { a: /.*/ }, { $ref: 'others', $id: 1 }, {}, new MinKey(), new MaxKey(), NaN];
      const plain = [1, 2.5, 'a', { a: 'a' }, new ObjectId(), new Binary(Buffer.from('x')), false, new Date(0)];
      await db.command({ insert: 'items', documents: [...odd, ...plain].map((_id, n) => ({ _id, n })) });
      const expectEqual = async () => expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
      await sync();
      await expectEqual();
      await items.updateMany({}, { $inc: { n: 100 } });
      const rows = odd.length + plain.length;
      expect(await sync()).toEqual([{ ...NOTHING, rows, updated: rows }]);
      await expectEqual();
      await items.deleteMany({ n: { $lt: 100 + odd.length } });
      expect(await sync()).toEqual([{ ...NOTHING, deleted: odd.length }]);
      await copy.deleteMany({ _deletedAt: { $exists: true } });
      await expectEqual();
    },
  );

  it('are one row for 1, 1.0 and the Int64 1, and two for {a, b} and {b, a}', async () => {
    const { db, items, sync } = await following({ operationType }, { dfSchema: AnyId });
    await items.insertMany([1, { a: 1, b: 1 }, { b: 1, a: 1 }].map((_id, n) => ({ _id, n })));
    await sync();
    await items.deleteOne({ _id: { a: 1, b: 1 } });
    for (const [n, _id] of [new Double(1), Long.fromNumber(1)].entries()) {
      await items.deleteOne({ _id });
      await items.insertOne({ _id, n });
      await sync();
      expect(JSON.stringify(await exactContents(db, 'copy'))).toBe(JSON.stringify(await exactContents(db, 'items')));
    }
  });

  it.each([
    ['delete', 'missing', undefined],
    ['delete', 'collated', 2],
    ['mark', 'missing', 2],
    ['ignore', 'missing', 2],
  ] as const)("follow the source's collation, with onDelete %s and a %s target", async (onDelete, target, strength) => {
    const { db, items, copy, sync, rows } = await following({ operationType, onDelete }, { dfSchema: TextId });
    await db.createCollection('items', { collation: CASELESS });
    if (target === 'collated') await db.createCollection('copy', { collation: CASELESS });
    await items.insertMany(['a', 'b', 'c'].map((_id) => ({ _id, n: 0 })));
    await sync();
    await items.deleteOne({ _id: 'a' });
    await items.insertOne({ _id: 'A', n: 1 });
    await items.updateOne({ _id: 'c' }, { $set: { n: 1 } });
    await items.deleteOne({ _id: 'b' });
    await sync();
    await items.insertOne({ _id: 'B', n: 2 });
    await sync();
    expect(await rows()).toEqual([
      { _id: 'A', n: 1 },
      { _id: 'B', n: 2 },
      { _id: 'c', n: 1 },
    ]);
    expect((await copy.options()).collation?.strength).toBe(strength);
  });
});

describe('a unique index of the target', () => {
  const dfSchema = t.struct({ _id: t.integer(), n: t.integer(), text: t.string() });

  it.each([
    ['a small window', 1],
    ['a window that does not wait in memory', 20],
  ])('lets a deleted document hand its value on, in %s', async (_, large) => {
    const { items, copy, sync, rows } = await following({}, { dfSchema });
    await copy.createIndex({ n: 1 }, { unique: true });
    await items.insertMany([0, 1].map((n) => ({ _id: n, n, text: '' })));
    await sync();
    await items.deleteOne({ _id: 1 });
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await items.insertMany(range(large, 2).map((n) => ({ _id: n, n, text: 'x'.repeat(2_000_000) })));
    expect(await sync()).toEqual([{ ...NOTHING, rows: large + 1, inserted: large, updated: 1, deleted: 1 }]);
    expect(await rows()).toEqual(await items.find().toArray());
  });

  it('is what makes a large window wait for its deletes', async () => {
    const progress: WriteResult[] = [];
    const { items, sync, rows } = await following({ onProgress: (each) => progress.push(each) }, { dfSchema });
    await items.insertOne({ _id: 0, n: 0, text: '' });
    await sync();
    await items.deleteOne({ _id: 0 });
    await items.insertMany(range(12, 1).map((n) => ({ _id: n, n, text: 'x'.repeat(2_000_000) })));
    await sync();
    expect(progress.slice(-2)).toMatchObject([
      { rows: 12, deleted: 0 },
      { rows: 12, deleted: 1 },
    ]);
    expect(await rows()).toEqual(await items.find().toArray());
  });

  it('may refuse a row, and then the mark stays until the index allows it', async () => {
    const { items, copy, sync, rows } = await following();
    await copy.createIndex({ n: 1 }, { unique: true, name: 'by n', collation: CASELESS });
    await items.insertMany([0, 1].map((n) => ({ _id: n, n })));
    await sync();
    await items.updateMany({}, { $set: { n: 1 } });
    const error = await errorOf(sync());
    expect(error).toBeInstanceOf(WriteError);
    expect(error.message).toMatch(/unique index "by n" .* running again will not help: make that index non-unique/);
    await copy.dropIndex('by n');
    await sync();
    expect(await rows()).toEqual(await items.find().toArray());
  });
});

it('keeps the mark when a validator refuses _deletedAt', async () => {
  const { db, items, sync } = await following({ onDelete: 'mark' });
  await db.createCollection('copy', { validator: { _deletedAt: { $exists: false } } });
  await items.insertMany(itemsUpTo(1));
  await sync();
  await items.deleteMany({});
  await expect(sync()).rejects.toMatchObject({
    reason: 'deleteRefused',
    message: expect.stringMatching(/a delete was refused.*validator allow a date in _deletedAt/),
  });
  await db.command({ collMod: 'copy', validator: {} });
  expect(await sync()).toEqual([{ ...NOTHING, deleted: 1 }]);
});

it('makes the first copy with plain inserts, and asks five things for a window with rows and deletes', async () => {
  const mirror = await following();
  const { items, reader, strategy } = mirror;
  const { mongo, commands } = monitored(mirror);
  const writer = new DBWriter({ connection: mongo, target: 'copy' });
  const sync = () => strategy.run(async () => writer.run(await reader.run()));
  // A write that happens to be slow asks these, to see whether replication has stalled.
  const ofSlowWrites = ['hello', 'getDefaultRWConcern', 'replSetGetStatus'];
  const names = () =>
    commands
      .splice(0)
      .map(({ commandName }) => commandName)
      .filter((name) => !ofSlowWrites.includes(name));
  await items.insertMany(itemsUpTo(100));
  await sync();
  expect(names().sort()).toEqual(['aggregate', 'insert', 'listCollections', 'listCollections']);
  await items.deleteMany({ _id: { $lt: 50 } });
  await items.updateMany({}, { $inc: { n: 1 } });
  await sync();
  // The last looks for rows that the target has lost.
  expect(names()).toEqual(['listCollections', 'find', 'delete', 'update', 'aggregate']);
});

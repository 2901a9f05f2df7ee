import { inspect } from 'node:util';
import { type CreateIndexesOptions, ObjectId } from 'mongodb';
import { DataFrame, DBReader, DBWriter, t, verify, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { isTransient } from '../../../src/support/transient.js';
import { errorOf, monitored, range } from '../../support/reading.js';
import { following } from './following.js';

const dfSchema = t.struct({ _id: t.integer(), email: t.string() });

async function users(count: number, options: WriteOptions = {}, strategy = {}, index: CreateIndexesOptions = {}) {
  const mirror = await following(options, { dfSchema }, strategy);
  const { items, copy } = mirror;
  await items.createIndex({ email: 1 }, { unique: true });
  await copy.createIndex({ email: 1 }, { unique: true, ...index });
  await items.insertMany(range(count).map((_id) => ({ _id, email: `e${_id}` })));
  const set = (_id: number, email: string) => items.updateOne({ _id }, { $set: { email } });
  /** Each takes the address of the next, and the last that of the first. */
  async function rotate(ids: number[]) {
    await set(ids[0], 'spare');
    for (let i = ids.length - 1; i >= 0; i--) await set(ids[i], `e${ids[(i + 1) % ids.length]}`);
  }
  const wanted = () => items.find().sort({ _id: 1 }).toArray();
  return { ...mirror, set, rotate, expectEqual: async () => expect(await mirror.rows()).toEqual(await wanted()) };
}

describe('a unique value that moves in the source', () => {
  it.each<WriteOptions>([{}, { ordered: true }, { ordered: false }, { maxBatchSize: 2 }, { onDelete: 'mark' }])(
    'is handed on, swapped and rotated within a window, under %j',
    async (options) => {
      const { sync, set, rotate, expectEqual } = await users(12, options);
      await sync();
      await set(1, 'new');
      await set(0, 'e1');
      await rotate([2, 3]);
      await rotate([4, 9, 6, 7, 5]);
      expect(await sync()).toEqual([{ rows: 9, inserted: 0, updated: 9, skipped: 0, deleted: 0 }]);
      await expectEqual();
    },
  );

  it("is followed across windows, through the frame's steps and under the index's collation", async () => {
    const collation = { locale: 'en', strength: 2 };
    const { sync, rotate, rows } = await users(4, { operationType: 'update' }, { maxChanges: 1 }, { collation });
    const shout = (frame: DataFrame<any>) => frame.map(dfSchema, (row) => ({ ...row, email: row.email.toUpperCase() }));
    await sync(shout);
    await rotate([0, 1, 2, 3]);
    await sync(shout);
    expect((await rows()).map(({ email }) => email)).toEqual(['E1', 'E2', 'E3', 'E0']);
  });

  it('is rotated among arrays, empty or not, and null', async () => {
    const values = [[], ['a', 'b'], null];
    const tagged = t.struct({ _id: t.integer(), tags: t.any() });
    const { mongo, items, copy, writer, rows } = await following();
    await copy.createIndex({ tags: 1 }, { unique: true });
    await copy.insertMany(values.map((tags, _id) => ({ _id, tags })));
    const rotated = range(3).map((_id) => ({ _id, tags: values[(_id + 1) % 3] }));
    await items.insertMany(rotated);
    await writer.run(await new DBReader({ connection: mongo, source: 'items', dfSchema: tagged }).run());
    expect(await rows()).toEqual(rotated);
  });

  it("keeps the target's own fields through a swap", async () => {
    const { sync, rotate, copy, rows } = await users(2, { operationType: 'update' });
    await sync();
    await copy.updateMany({}, [{ $set: { own: '$_id' } }]);
    await rotate([0, 1]);
    await sync();
    expect(await rows()).toEqual(range(2).map((_id) => ({ _id, email: `e${1 - _id}`, own: _id })));
  });

  it('is swapped under a validator that allows no placeholder', async () => {
    const { db, sync, rotate, expectEqual } = await users(2);
    await db.command({ collMod: 'copy', validator: { email: { $in: ['e0', 'e1'] } } });
    await sync();
    await rotate([0, 1]);
    await sync();
    await expectEqual();
  });

  it('is taken from a row whose delete comes in a later window', async () => {
    const { items, sync, set, expectEqual } = await users(2, {}, { maxChanges: 1 });
    await sync();
    await set(0, 'first');
    await items.deleteOne({ _id: 1 });
    await set(0, 'e1');
    await sync();
    await expectEqual();
  });

  it('is taken from a marked row where the index leaves those out', async () => {
    const index = { partialFilterExpression: { _deletedAt: null } };
    const { items, sync, set, rows } = await users(2, { onDelete: 'mark' }, { maxChanges: 1 }, index);
    await sync();
    await set(0, 'first');
    await items.deleteOne({ _id: 1 });
    await set(0, 'e1');
    await sync();
    expect(await rows()).toEqual([
      { _id: 0, email: 'e1' },
      { _id: 1, email: 'e1', _deletedAt: expect.any(Date) },
    ]);
  });

  it('is followed between the ranges of a first copy', async () => {
    const { items, reader, writer, strategy, set, rotate, sync, expectEqual } = await users(
      3000,
      {},
      { maxChanges: 512 },
    );
    let windows = 0;
    await strategy.run(async () => {
      const frame = await reader.run();
      if (++windows === 2) {
        await rotate([0, 600]);
        await items.deleteOne({ _id: 1 });
        await set(601, 'e1');
      }
      await writer.run(frame);
    });
    await sync();
    expect(windows).toBeGreaterThan(2);
    await expectEqual();
  });

  it('is followed by a plain load that reads ObjectIds as text', async () => {
    const { mongo, items, copy, writer, rows } = await following();
    const ids = [new ObjectId(), new ObjectId()];
    await copy.createIndex({ email: 1 }, { unique: true });
    await copy.insertMany(ids.map((id, i) => ({ _id: String(id), email: `e${i}` })));
    await items.insertMany(ids.map((_id, i) => ({ _id, email: `e${1 - i}` })));
    const asText = t.struct({ _id: t.string(), email: t.string() });
    await writer.run(await new DBReader({ connection: mongo, source: 'items', dfSchema: asText }).run());
    expect((await rows()).map(({ email }) => email)).toEqual(['e1', 'e0']);
  });

  it('is not taken for a duplicate when reads race with it', async () => {
    const { sync, rotate, expectEqual } = await users(2);
    await sync();
    await rotate([0, 1]);
    const Counted = t.struct({ _id: t.integer(), email: t.string(), n: t.integer() });
    let n = 0;
    // Each read shows both rows with one value, and changed since the last.
    const error = await errorOf(
      sync((frame: DataFrame<any>) => frame.map(Counted, ({ _id }) => ({ _id, email: 'x', n: n++ }))),
    );
    expect([error.reason, isTransient(error)]).toEqual(['uniqueValueMoving', true]);
    await sync();
    await expectEqual();
  });

  it('is mended by a repair', async () => {
    const { reader, writer, store, copy, sync, expectEqual } = await users(4);
    await sync();
    await copy.deleteMany({});
    await copy.insertMany([0, 1, 2].map((_id) => ({ _id, email: `e${(_id + 1) % 3}` })));
    await copy.insertOne({ _id: 9, email: 'e3' });
    expect(await verify({ reader, writer, store, repair: true })).toMatchObject({ repaired: 5 });
    await expectEqual();
  });
});

describe('a refused row', () => {
  it('stays an error if the source holds its value twice, and changes no other', async () => {
    const { items, sync, set, rows } = await users(2);
    await sync();
    await items.dropIndexes();
    await set(0, 'e1');
    const error = await errorOf(sync());
    expect(error).toMatchObject({ reason: 'uniqueIndex', id: 0, facts: { index: 'email_1' } });
    expect((await rows()).map(({ email }) => email)).toEqual(['e0', 'e1']);
  });

  it.each<[string, object | undefined, object | undefined]>([
    ['email_1', undefined, { email: 1 }],
    ['email', { $jsonSchema: { properties: { email: { maxLength: 2 } } } }, undefined],
    ['email', { email: 'other' }, undefined],
    ['geo keys', undefined, { email: '2dsphere' }],
  ])('is named with %s, and without its values', async (named, validator, key) => {
    const { db, mongo } = await following();
    const copy = await db.createCollection('copy', validator && { validator });
    if (key) await copy.createIndex(key as never, { unique: true });
    const frame = DataFrame.from(
      range(2, 7).map((_id) => ({ _id, email: 'secret' })),
      dfSchema,
    );
    const error = await errorOf(new DBWriter({ connection: mongo, target: 'copy' }).run(frame));
    expect(error.message).toMatch(/the row with _id [78] was refused/);
    expect(error.message).toContain(named);
    expect(inspect(error, { depth: 9 }) + JSON.stringify(error.cause)).not.toContain('secret');
  });

  it('shows no value when the last step of an overwrite refuses it, under the strict Stable API', async () => {
    const mirror = await following();
    await mirror.copy.createIndex({ email: 1 }, { unique: true, sparse: true });
    await mirror.copy.insertOne({ _id: 9 });
    const { mongo } = monitored(mirror, { serverApi: { version: '1', strict: true } });
    const writer = new DBWriter({ connection: mongo, target: 'copy', options: { ifExists: 'overwrite' } });
    const rows = range(2).map((_id) => ({ _id, email: 'secret' }));
    const error = await errorOf(writer.run(DataFrame.from(rows, dfSchema)));
    expect(error).toMatchObject({ reason: 'rowRefused', message: expect.stringContaining('email_1') });
    expect(inspect(error, { depth: 9 })).not.toContain('secret');
    expect(await mirror.rows()).toEqual([{ _id: 9 }]);
  });
});

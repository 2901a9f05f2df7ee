import { ObjectId } from 'mongodb';
import { DataFrame, DBWriter, IncrementalStrategy, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, exactContents, withItems } from '../../support/reading.js';

async function setUp(documents: any[]) {
  const database = await withItems(documents);
  const write = async (frame: any, options: any = {}) =>
    new DBWriter({ connection: database.mongo, target: 'copy', options }).run(await frame);
  const copied = () => database.db.collection<any>('copy').find().toArray();
  return { ...database, write, copied };
}

const hex = new ObjectId();

describe('ignoreNullValues and convertJson', () => {
  const options = { ignoreNullValues: true, convertJson: true };
  const ids = [{ a: 1 }, { a: 1, b: null }, { a: '1' }, '{"a": 1}', '1', 1];

  it('leave _id as it is', async () => {
    const { reader, write, copied } = await setUp(ids.map((_id) => ({ _id, v: '[1, null]' })));
    await write(reader({ _id: t.any(), v: t.string() }).run(), options);
    expect(await copied()).toEqual(ids.map((_id) => ({ _id, v: [1] })));
  });

  it('leave the id fields as they are, and not their neighbours', async () => {
    const { reader, write, copied } = await setUp(ids.map((k, i) => ({ _id: `${i}`, in: { k, v: '2', no: null } })));
    await write(reader({ _id: t.string(), in: t.any() }).run(), { ...options, idFieldList: 'in.k' });
    expect(await copied()).toEqual(ids.map((k, i) => ({ _id: `${i}`, in: { k, v: 2 } })));
  });

  it("keep a document's null _id, and take a row's for none", async () => {
    const { db, reader, write, copied } = await setUp([]);
    await db.command({ insert: 'items', documents: [{ _id: null }] });
    await write(reader({ _id: t.any() }).run(), { ...options, operationType: 'insert' });
    await write(DataFrame.from([{ _id: null }], t.struct({ _id: t.any() })), options);
    expect(await copied()).toEqual([{ _id: null }, { _id: expect.any(ObjectId) }]);
  });
});

describe('under idFieldList', () => {
  const options = { idFieldList: 'k' };

  it.each([
    [t.string(), [hex, String(hex)]],
    [t.integer().coerce(), [1, '1']],
    [t.float(), [0.1, 0.1000000001]],
    [t.struct({ a: t.integer() }), [{ a: 1 }, { a: 1, b: 2 }]],
  ])('a write warns where %s makes one id of two, in a read or a cast', async (type, keys) => {
    const { reader, write, warnings } = await setUp(keys.map((k) => ({ k })));
    for (const frame of [await reader({ k: type }).run(), (await reader({ k: t.any() }).run()).cast({ k: type })]) {
      await write(frame, options);
      expect(warnings.splice(0)).toEqual([expect.stringContaining('1 row had the k of an earlier row')]);
    }
  });

  it.each([['a'], [hex]])('rows that share %s in the source merge without a word', async (k) => {
    const { reader, write, copied, warnings } = await setUp([{ k }, { k }]);
    await write(reader({ k: t.string() }).run(), options);
    expect([(await copied()).length, warnings]).toEqual([1, []]);
  });

  it('a write warns of a twin in an earlier window, and not of an update', async () => {
    const { items, reader, write, warnings } = await setUp([{ k: hex, n: 1 }]);
    const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
    const source = reader({ k: t.string(), n: t.integer() }, { hwm: { name: 'n', expression: 'n' } });
    const merges = async () => {
      await strategy.run(() => write(source.run(), options));
      return warnings.filter((text) => text.includes('merged')).length;
    };
    await merges();
    await items.updateOne({}, { $set: { n: 2 } });
    expect(await merges()).toBe(0);
    await items.insertOne({ k: String(hex), n: 3 });
    expect(await merges()).toBe(1);
  });

  it("a write names the target's collation where that folds ids", async () => {
    const { db, reader, write, warnings } = await setUp([{ k: 'a' }, { k: 'A' }]);
    await db.createCollection('copy', { collation: { locale: 'en', strength: 2 } });
    await write(reader({ k: t.string() }).run(), options);
    expect(warnings).toEqual([expect.stringContaining('its collation holds ids equal')]);
  });
});

describe('a rescued row', () => {
  const _rescued = t.rescued();

  it.each([
    [{ _id: t.string() }, { _id: hex }, undefined, { _id: String(hex) }],
    [{ _id: t.integer(), k: t.integer().coerce() }, { _id: 1, k: '7' }, 'k', { _id: 1, k: 7 }],
    [
      { _id: t.integer(), in: t.struct({ k: t.string() }) },
      { _id: 1, in: { k: hex } },
      'in.k',
      { _id: 1, in: { k: String(hex) } },
    ],
  ])('has the id that it had when it fitted (%#)', async (fields, document, idFieldList, expected) => {
    const { items, reader, write, copied } = await setUp([document]);
    const copy = () => write(reader({ ...fields, _rescued }).run(), { idFieldList });
    await copy();
    await items.updateOne({}, { $set: { more: hex } });
    await copy();
    expect(await copied()).toEqual([{ ...expected, more: hex }]);
  });

  it('keeps an id that is itself what does not fit', async () => {
    const { db, reader, write } = await setUp([{ a: 1, b: 1 }, { a: 1, b: 2 }, 'text'].map((k, _id) => ({ _id, k })));
    const k = t.struct({ a: t.integer() }).nullable();
    await write(reader({ _id: t.integer(), k, _rescued }).run(), { idFieldList: 'k' });
    expect(await exactContents(db, 'copy')).toEqual(await exactContents(db, 'items'));
  });

  it('is kept apart after $unwind by the remedy that the warning names', async () => {
    const { db, reader, write, copied, warnings } = await setUp([{ _id: 1, tag: [1, 2, 3], more: true }]);
    const fields = { tag: t.integer(), _rescued };
    await write(reader({ _id: t.integer(), ...fields }, { pipeline: { $unwind: '$tag' } }).run());
    expect(warnings).toContainEqual(expect.stringContaining("{ $unset: '_id' }"));
    for (const options of [{ idFieldList: 'tag' }, { operationType: 'insert' }]) {
      await db.dropCollection('copy');
      await write(reader(fields, { pipeline: [{ $unwind: '$tag' }, { $unset: '_id' }] }).run(), options);
      expect(await copied()).toMatchObject([1, 2, 3].map((tag) => ({ tag, more: true })));
    }
  });

  it('is refused where its id field is missing', async () => {
    const { reader, write } = await setUp([{ _id: 1, more: 1 }]);
    const frame = reader({ _id: t.integer(), k: t.string().nullable(), _rescued }).run();
    expect((await errorOf(write(frame, { idFieldList: 'k' }))).message).toContain('its k is missing');
  });
});

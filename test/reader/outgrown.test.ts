import { tableFromIPC, tableToIPC } from 'apache-arrow';
import { Transform } from 'class-transformer';
import { BSON, BSONSymbol, Decimal128, Double, MaxKey, ObjectId, Timestamp } from 'mongodb';
import { Column, ConfigError, DBReader, DBWriter, parseSchema, schemaOf, SnapshotBatchStrategy, t } from 'tidemark';
import { fromArrow, toArrowTable } from 'tidemark/arrow';
import { describe, expect, it } from 'vitest';
import { range, withItems } from '../support/reading.js';

async function setUp(documents: any[]) {
  const database = await withItems(documents);
  const { mongo: connection, db } = database;
  return {
    ...database,
    read: (dfSchema: any, options = {}) => new DBReader<any>({ connection, source: 'items', dfSchema, options }).run(),
    write: (frame: any, options = {}) => new DBWriter({ connection, target: 'copy', options }).run(frame),
    bytes: async (name: string) =>
      (await db.collection(name).find({}, { raw: true }).sort('_id').toArray()).map((raw: any) => raw.toString('hex')),
  };
}

describe('unknownFields', () => {
  const schema = t.struct({ _id: t.integer(), items: t.array(t.struct({ a: t.integer() })) });
  const documents = range(300).map((_id) => ({ _id, items: [{ a: 1 }, { a: 2, ...(_id % 2 && { b: null }) }] }));

  it('warns once with paths and counts, or throws', async () => {
    const { read, warnings } = await setUp(documents);
    const frame = await read(schema, { unknownFields: 'warn', batchSize: 50 });
    expect([await frame.count(), frame.stats.unknown]).toEqual([300, 150]);
    await expect((await read(schema, { unknownFields: 'error' })).count()).rejects.toMatchObject({
      id: 1,
      path: 'items[1].b',
    });
    expect(warnings).toEqual([expect.stringContaining('items.b (150)')]);
  });

  it('warns once for all windows of a run', async () => {
    const { mongo: connection, warnings } = await setUp(documents);
    const hwm = { name: 'items', expression: '_id' } as const;
    const reader = new DBReader({
      connection,
      source: 'items',
      dfSchema: schema,
      hwm,
      options: { unknownFields: 'warn' },
    });
    for (const runs of [1, 2]) {
      await new SnapshotBatchStrategy({ step: 100 }).run(async () => (await reader.run()).toArray());
      expect(warnings.filter((warning) => warning.includes('items.b'))).toHaveLength(runs);
    }
  });
});

describe('t.rescued()', () => {
  const schema = t.struct({
    _id: t.integer(),
    _rescued: t.rescued(),
    n: t.integer().nullable(),
    o: t.string().optional(),
  });
  const documents = [
    { _id: 0, n: 1 },
    { _id: 1, n: 9.99, o: 5 },
    { _id: 2, z: null, n: 1 },
    { _id: 3, _rescued: '{}' },
  ];

  it('copies what does not fit as it is, also through filter', async () => {
    const { read, write, bytes, warnings } = await setUp(documents);
    const frame = await read(schema);
    expect((await frame.toArray()).map(({ n, _rescued }) => [n, _rescued !== null])).toEqual([
      [1, false],
      [null, true],
      [1, true],
      [null, true],
    ]);
    await write(
      frame.filter(({ _id }) => _id !== 1),
      { ignoreNullValues: true, convertJson: true },
    );
    expect(await bytes('copy')).toEqual((await bytes('items')).toSpliced(1, 1));
    expect([frame.stats, warnings.length]).toMatchObject([{ rescued: 3, unknown: 2, malformed: 0 }, 1]);
  });

  it('is an ordinary field after map', async () => {
    const { read, write, db } = await setUp(documents);
    await write((await read(schema)).map(schema, (row) => row));
    expect(await db.collection<any>('copy').findOne({ _id: 1 })).toEqual({ _id: 1, n: null, _rescued: documents[1] });
  });

  it('stays rescued through Arrow, unless a column is dropped there', async () => {
    const all = [{ _id: 0, n: 1, o: 'a' }, ...documents.slice(1), { _id: 4, z: { $oid: 'x' } }];
    const { read, write, bytes, db } = await setUp(all);
    const table = await toArrowTable(await read(schema));
    await write(fromArrow(tableFromIPC(tableToIPC(table))));
    expect(await bytes('copy')).toEqual(await bytes('items'));
    await write(fromArrow(table.select(['_id', '_rescued'])));
    expect(await db.collection<any>('copy').findOne({ _id: 1 })).toEqual({ _id: 1, _rescued: documents[1] });
  });

  it('belongs at the top, once', () => {
    expect(() => t.array(t.rescued())).toThrow(ConfigError);
    expect(() => t.struct({ inner: schema })).toThrow(ConfigError);
    expect(() => t.struct({ a: t.rescued(), b: t.rescued() })).toThrow(ConfigError);
  });
});

it.each([{ a: 1, b: 2, c: 3 }, { b: 2, a: 1 }, { a: 1 }, { a: 1, b: 'x' }])('never changes the id %o', async (_id) => {
  const { read } = await setUp([{ _id: { in: _id } }]);
  const id = t.struct({ in: t.struct({ a: t.integer(), b: t.integer().nullable() }).nullable() }).nullable();
  await expect((await read(t.struct({ _id: id, r: t.rescued() }))).count()).rejects.toMatchObject({
    code: 'SCHEMA_MISMATCH',
  });
  expect(await (await read(t.struct({ _id: id }), { mode: 'permissive' })).count()).toBe(0);
});

it.each([
  [t.float(), 0.1],
  [t.timestamp(), new Timestamp({ t: 1, i: 2 })],
])('does not round an id to %s', async (type, _id) => {
  const { read } = await setUp([{ _id }]);
  await expect((await read(t.struct({ _id: type }))).count()).rejects.toMatchObject({ path: '_id' });
});

it('rescues into a model with a transform', async () => {
  class Item {}
  Column(t.integer())(Item.prototype, '_id');
  Column(t.rescued())(Item.prototype, 'original');
  Transform(({ value }) => value)(Item.prototype, '_id');
  const { read, write, bytes } = await setUp([{ _id: 0 }, { _id: 1, more: 2n }]);
  await write(await read(schemaOf(Item)));
  expect(await bytes('copy')).toEqual(await bytes('items'));
});

describe('an inferred schema', () => {
  it('converts nothing, also after printing', async () => {
    const { mongo, db, read, write, bytes } = await setUp([{ _id: 0, s: 'a', at: [new Date(0)] }]);
    const schema = await mongo.inferSchema('items', { rescue: true });
    const later = [new ObjectId(), /a/, new MaxKey(), new BSONSymbol('a')].map((s) => ({ s }));
    await db
      .collection<any>('items')
      .insertMany([...later, { at: [new Timestamp({ t: 1, i: 1 })] }].map((rest, i) => ({ _id: i + 1, ...rest })));
    for (const form of [
      schema,
      parseSchema(JSON.stringify(schema)),
      new Function('t', `return ${schema.toTypeScript()}`)(t),
    ]) {
      const frame = await read(form);
      await write(frame);
      expect([frame.stats.rescued, await bytes('copy')]).toEqual([5, await bytes('items')]);
    }
  });

  it('reads no decimal as a whole number, which a declared type does', async () => {
    const { mongo, db, read, write, bytes } = await setUp([{ _id: 0, n: 1, big: 1n }]);
    const [strict, rescuing] = [await mongo.inferSchema('items'), await mongo.inferSchema('items', { rescue: true })];
    const five = Decimal128.fromString('5.00');
    const items = db.collection<any>('items');
    await items.insertMany([
      { _id: 1, n: five },
      { _id: 2, big: five },
    ]);
    const frame = await read(rescuing);
    await write(frame);
    expect([frame.stats.rescued, await bytes('copy')]).toEqual([2, await bytes('items')]);
    await expect((await read(strict)).count()).rejects.toMatchObject({ code: 'SCHEMA_MISMATCH', path: 'n' });
    expect(await (await read(t.struct({ n: t.integer().nullable() }))).toArray()).toContainEqual({ n: 5 });
    await items.updateOne({ _id: 1 }, { $set: { n: new Double(5) } });
    expect(await (await read(rescuing)).toArray()).toContainEqual({ _id: 1, n: 5, _rescued: null });
  });

  it('comes from a repeatable sample, and tells maps from sparse structs', async () => {
    const { mongo, warnings } = await setUp(
      range(500).map((i) => ({
        _id: i,
        likes: { [`u${i}`]: [1] },
        sparse: { [`f${i % 10}`]: 1 },
        [i < 400 ? 'old' : 'recent']: 1,
      })),
    );
    for (const pipeline of [undefined, { $unset: '_id' }]) {
      const infer = async () => (await mongo.inferSchema('items', { sampleSize: 100, pipeline })).toDDL();
      const ddl = await infer();
      expect(await infer()).toBe(ddl);
      for (const part of ['likes MAP', 'sparse STRUCT', 'old INT', 'recent INT']) expect(ddl).toContain(part);
    }
    expect(warnings).toEqual(Array(4).fill(expect.stringContaining('a sample of 100')));
  });

  it('is read back at its widest', async () => {
    const { mongo } = await setUp([{ _id: 0, ...Object.fromEntries(range(9999).map((i) => [`f${i}`, 'a'])) }]);
    expect(parseSchema(JSON.stringify(await mongo.inferSchema('items'), null, 2)).fields).toHaveLength(10_000);
  });
});

it('keeps the order of keys through map', async () => {
  const keys = new Map([
    ['10', 1],
    ['2', 2],
    ['a', 3],
  ]);
  const { read, write, bytes } = await setUp([{ _id: 0, m: keys, any: [keys] }]);
  const schema = t.struct({ _id: t.integer(), m: t.map(t.integer()), any: t.any() });
  await write((await read(schema)).map(schema, (row) => ({ ...row })));
  expect(await bytes('copy')).toEqual([Buffer.from(BSON.serialize({ _id: 0, m: keys, any: [keys] })).toString('hex')]);
});

it.each([
  [
    'permissive',
    [
      { _id: 0, v: null },
      { _id: 1, v: 5 },
    ],
  ],
  ['dropMalformed', [{ _id: 1, v: 5 }]],
])('casts under the mode %s', async (mode, rows) => {
  const { read } = await setUp([
    { _id: 0, v: 'x' },
    { _id: 1, v: '5' },
  ]);
  const frame = (await read(t.struct({ _id: t.integer(), v: t.string() }), { mode })).cast({
    v: t.integer().nullable(),
  });
  expect([await frame.toArray(), frame.stats.malformed]).toEqual([rows, 1]);
});

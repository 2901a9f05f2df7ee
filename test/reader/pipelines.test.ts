import { Decimal128, Double, Timestamp, UUID } from 'mongodb';
import { ConfigError, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { incrementalJob, valued } from '../support/jobs.js';
import { monitored, range, rowsOf, withItems } from '../support/reading.js';

describe('inferSchema', () => {
  const typesOf = (schema: any) => Object.fromEntries(schema.fields.map(({ name, type }: any) => [name, String(type)]));

  it('picks types that lose nothing, in the order of the fields', async () => {
    const huge = 2n ** 60n + 1n;
    const pairs = {
      long: [1, 2n],
      double: [1, new Double(2)],
      decimal: [huge, Decimal128.fromString('1.5')],
      anyNumber: [huge, 1.5],
      anyMix: [1, 'a'],
      anyStamp: [new Timestamp({ t: 1, i: 1 }), null],
      uuid: [new UUID(), null],
      list: [[], [1, 2.5]],
      empty: [{}, {}],
    };
    const documents = [0, 1].map((i) => ({
      _id: i,
      ...(i && { late: true }),
      ...Object.fromEntries(Object.entries(pairs).map(([name, pair]) => [name, pair[i]])),
    }));
    const { mongo } = await withItems(documents);
    const schema = await mongo.inferSchema('items');
    expect(Object.entries(typesOf(schema)).join(' ')).toBe(
      '_id,integer late,boolean long,long double,double decimal,decimal anyNumber,any anyMix,any anyStamp,any uuid,uuid list,array<double> empty,map<any>',
    );
    expect(schema.fields.filter(({ type }) => !type.isOptional || !type.isNullable).map(({ name }) => name)).toEqual([
      '_id',
    ]);
  });

  it('detects maps', async () => {
    const { mongo } = await withItems(
      range(250).map((i) => ({ counts: { [`k${i}`]: i }, mixed: { [`k${i}`]: i % 2 ? i : 'a' } })),
    );
    expect(typesOf(await mongo.inferSchema('items'))).toMatchObject({ counts: 'map<integer>', mixed: 'struct' });
    for (const options of [
      { mapTypes: false },
      { mapMinKeys: 251 },
      { sampleSize: 249, mapMinKeys: 250 },
      { pipeline: { $limit: 5 } },
    ]) {
      expect(typesOf(await mongo.inferSchema('items', options)).counts).toBe('struct');
    }
  });

  it('warns when there is nothing to infer from', async () => {
    const { mongo, warnings } = await withItems();
    expect([typesOf(await mongo.inferSchema('items')), warnings.length]).toEqual([{ _id: 'any' }, 1]);
  });
});

describe('pipelines', () => {
  it('run with a schema or an inferred one, from objects or text', async () => {
    const database = await withItems(valued(1, 2, 3));
    const { mongo, sent } = monitored(database);
    const group = { $group: { _id: null, sum: { $sum: '$v' } } };
    expect(await (await mongo.pipeline('items', JSON.stringify(group))).toArray()).toEqual([{ _id: null, sum: 6 }]);
    expect(sent('aggregate').at(-1)!.allowDiskUse).toBe(false);
    const typed = await mongo.pipeline('items', [group], {
      dfSchema: t.struct({ sum: t.long() }),
      options: { allowDiskUse: true },
    });
    expect([await typed.toArray(), sent('aggregate').at(-1)!.allowDiskUse]).toEqual([[{ sum: 6n }], true]);
    expect(await (await mongo.pipeline('items', undefined, { options: { sampleSize: 2 } })).count()).toBe(3);
    expect(sent('aggregate').map(({ pipeline }) => pipeline)).toContainEqual(expect.arrayContaining([{ $limit: 2 }]));
    expect(database.warnings).toEqual([expect.stringContaining('a sample of 2 documents')]);
  });

  it('convert and look up incrementally, with a mark outside the schema', async () => {
    const pipeline = [
      { $lookup: { from: 'names', localField: 'v', foreignField: '_id', as: 'found', pipeline: [{ $limit: 1 }] } },
      { $project: { text: { $convert: { input: '$v', to: 'string' } }, name: { $first: '$found.name' } } },
    ];
    const { reader, block, add, db } = await incrementalJob(
      t.any(),
      valued(1),
      {},
      { pipeline, dfSchema: t.struct({ text: t.string(), name: t.string() }) },
    );
    await db.collection<any>('names').insertMany([
      { _id: 1, name: 'one' },
      { _id: 2, name: 'two' },
    ]);
    expect(await block(() => rowsOf(reader))).toEqual([{ text: '1', name: 'one' }]);
    await add(1, 2);
    expect(await block(() => rowsOf(reader))).toEqual([{ text: '2', name: 'two' }]);
  });

  it('warn when the mark follows text that they turn into a number', async () => {
    const { run, warnings } = await incrementalJob(
      t.integer(),
      valued('9'),
      {},
      { pipeline: { $set: { v: { $toInt: '$v' } } } },
    );
    await run();
    expect(warnings).toEqual([expect.stringContaining('"10" lies below "9"')]);
  });

  it('keep a stage first that must come first', async () => {
    const { reader, items } = await withItems([
      { _id: 1, at: [0, 2], text: 'tea' },
      { _id: 2, at: [0, 1], text: 'tea' },
      { _id: 3, at: [0, 0] },
    ]);
    await items.createIndexes([{ key: { at: '2d' } }, { key: { text: 'text' } }]);
    const idsFor = async (pipeline: object) =>
      (await rowsOf(reader({ _id: t.integer() }, { pipeline, where: { _id: { $ne: 3 } } }))).map(({ _id }) => _id);
    expect(await idsFor({ $geoNear: { near: [0, 0], distanceField: 'distance' } })).toEqual([2, 1]);
    expect(await idsFor({ $match: { $text: { $search: 'tea' } } })).toHaveLength(2);
  });

  it.each([
    [{ $out: 'a' }],
    [{ $merge: 'a' }],
    [{ $limit: 1 }],
    [{ $skip: 1 }],
    [{ $match: { $sampleRate: 0.5 } }],
    [{ $facet: { a: [{ $sample: { size: 1 } }] } }],
    [{ v: 1 }],
    ['[{'],
  ])('refuse %j under a mark', async (pipeline) => {
    await expect(incrementalJob(t.integer(), [], {}, { pipeline })).rejects.toThrow(ConfigError);
  });

  it('are shown by explain, with the window and the index', async () => {
    const { reader, block, mark } = await incrementalJob(
      t.integer(),
      valued(1, 2),
      { start: 1 },
      { pipeline: { $unset: 'x' } },
    );
    expect(await block(() => reader.explain())).toMatchObject({
      window: { upper: { value: 2 } },
      partitions: [{}],
      pipeline: [{ $match: { v: { $gte: 1, $lte: 2 } } }, { $unset: 'x' }],
      index: 'v_1',
    });
    expect(await mark()).toBeUndefined();
  });
});

import fc from 'fast-check';
import { Binary, BSONRegExp, Decimal128, Long, MaxKey, MinKey, ObjectId, Timestamp, UUID } from 'mongodb';
import {
  ConfigError,
  IncrementalStrategy,
  MemoryHWMStore,
  PaginateByCountPartitioner,
  PaginateBySizePartitioner,
  SamplePartitioner,
  ShardedPartitioner,
  SinglePartitioner,
  SplitVectorPartitioner,
  t,
} from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { SEED } from '../support/arbitraries.js';
import { idsOf, incrementalJob, valued } from '../support/jobs.js';
import { monitored, openCursors, range, rowsOf, withItems } from '../support/reading.js';

const ids = { _id: t.integer() };
const cutsAt = (field: string, ...cuts: unknown[]) => ({
  field,
  partition: () => [undefined, ...cuts].map((lower, i) => ({ lower, upper: cuts[i] })),
});

/** Registers a collection in `config` as a sharded cluster would have it. */
async function shard(
  { client, name }: Awaited<ReturnType<typeof withItems>>,
  key: Record<string, unknown>,
  cuts: unknown[][],
) {
  const [config, uuid, _id] = [client.db('config'), new UUID(), `${name}.items`];
  const bound = (values: unknown[]) =>
    Object.fromEntries(Object.keys(key).map((field, i) => [field, values[i] ?? values[0]]));
  const ends = [[new MinKey()], ...cuts, [new MaxKey()]].map(bound);
  await config
    .collection<any>('collections')
    .replaceOne({ _id }, { key, uuid, timestamp: new Timestamp({ t: 1, i: 1 }), unique: false }, { upsert: true });
  await config.collection('chunks').insertMany(
    ends
      .slice(1)
      .map((max, i) => ({ uuid, min: ends[i], max, shard: `s${i % 2}` }))
      .reverse(),
  );
  onTestFinished(async () => void (await config.collection('chunks').deleteMany({ uuid })));
}

describe('every partitioner', () => {
  const small = fc.integer({ min: 0, max: 12 });
  const odd = fc.constantFrom<unknown>(
    null,
    undefined,
    NaN,
    -Infinity,
    Decimal128.fromString('NaN'),
    [],
    [1, 9],
    [[3]],
    ['k', 2],
    [null],
    new MinKey(),
    new MaxKey(),
    new BSONRegExp('a'),
    true,
    { a: 1 },
  );
  const mixed = fc.oneof(
    small,
    small.map(String),
    small.map((n) => n + 0.5),
    small.map((n) => new Date(n)),
    small.map(ObjectId.createFromTime),
    small.map((n) => new Binary(Buffer.alloc(n))),
    odd,
  );
  const keys = fc.oneof(
    ...[mixed, fc.oneof({ arbitrary: small, weight: 5 }, odd)].map((key) =>
      fc.array(key, { minLength: 20, maxLength: 50 }),
    ),
  );

  it('gives each document exactly once, whatever the key holds', async () => {
    const database = await withItems();
    const { items, reader } = database;
    const { mongo, sent } = monitored(database);
    // The server splits nothing below a megabyte.
    const padding = 'x'.repeat(50_000);
    const most = new Map<number, number>();
    const scenario = fc.record({
      keys,
      index: fc.constantFrom('none', 'plain', 'plain', 'sparse'),
      isNested: fc.boolean(),
      hasWhere: fc.boolean(),
      hasWindow: fc.boolean(),
    });
    await fc.assert(
      fc.asyncProperty(scenario, async ({ keys, index, isNested, hasWhere, hasWindow }) => {
        const field = isNested ? 'in.k' : 'k';
        const holder = (k: unknown, _id: number) =>
          k === undefined ? {} : isNested ? { in: _id % 9 ? { k } : [{ k }, { k: 5 }] } : { k };
        await items.drop();
        await items.insertMany(keys.map((k, _id) => ({ _id, seq: _id, odd: _id % 2, padding, ...holder(k, _id) })));
        await items.createIndexes([
          { key: { seq: 1 } },
          ...(index === 'none' ? [] : [{ key: { [field]: 1 as const }, sparse: index === 'sparse' }]),
        ]);
        await shard(database, { [field]: 1 }, [[3], [7.5], ['5'], [new Date(4)]]);
        const partitioners = [
          new SamplePartitioner({ field, sizeMB: 0.3, samplesPerPartition: 3 }),
          new PaginateByCountPartitioner({ field, count: 4 }),
          new PaginateBySizePartitioner({ field, sizeMB: 0.3 }),
          new SplitVectorPartitioner({ field, sizeMB: 0.5 }),
          new ShardedPartitioner(),
          cutsAt(field, null, 2, 8, '4', { a: 1 }, [2], new Date(6)),
          cutsAt(field, 2, 8),
          new SinglePartitioner(),
        ];
        const expected = range(keys.length).filter((_id) => (!hasWhere || _id % 2) && (!hasWindow || _id >= 3));
        for (const [i, partitioner] of partitioners.entries()) {
          const before = sent('find').length;
          const hwm = hasWindow ? { name: 'a', expression: 'seq', start: 3 } : undefined;
          const read = () =>
            rowsOf(
              reader(
                { ...ids, seq: t.integer() },
                { connection: mongo, where: hasWhere ? { odd: 1 } : {}, hwm, options: { partitioner, concurrency: 3 } },
              ),
            );
          expect(
            idsOf(await (hwm ? new IncrementalStrategy({ store: new MemoryHWMStore() }).run(read) : read())),
            `partitioner ${i}`,
          ).toEqual(expected);
          most.set(
            i,
            Math.max(
              most.get(i) ?? 0,
              sent('find')
                .slice(before)
                .filter((command) => !command.sort && !command.limit).length,
            ),
          );
        }
      }),
      { seed: SEED, numRuns: Number(process.env.PROPERTY_RUNS ?? 12) },
    );
    // Each but the last did cut the reads.
    expect([...most.values()].map((count) => count > 2)).toEqual([true, true, true, true, true, true, true, false]);
  });
});

describe('planning', () => {
  const plan = (reader: any) => reader.explain();

  it('cuts by size, on the mark where there is a window, and leaves a small window whole', async () => {
    const options = { partitioner: new SamplePartitioner({ sizeMB: 0.01 }) };
    const { reader, makeReader, block, run, add } = await incrementalJob(
      t.integer(),
      valued(...range(2000)),
      {},
      { options },
    );
    expect(await plan(makeReader(ids, { options }))).toMatchObject({
      partitionField: '_id',
      partitions: { length: 5 },
      index: '_id_',
    });
    expect(await block(() => plan(reader))).toMatchObject({
      partitionField: 'v',
      partitions: { length: 5 },
      index: 'v_1',
    });
    expect(await run()).toEqual(range(2000));
    await add(2000, 2000);
    expect(await block(() => plan(reader))).toHaveProperty('partitions', [{}]);
  });

  it('makes even pages', async () => {
    const { reader } = await withItems(valued(...range(9)));
    const { partitions } = await plan(
      reader(ids, { options: { partitioner: new PaginateByCountPartitioner({ count: 3 }) } }),
    );
    expect(JSON.stringify(partitions)).toBe('[{"upper":3},{"lower":3,"upper":6},{"lower":6}]');
  });

  it('reads as one partition where cutting cannot work', async () => {
    const { reader, db, items } = await withItems(valued(...range(50)));
    await items.createIndex({ v: 1 });
    await db.createCollection('view', { viewOn: 'items', pipeline: [] });
    await db.createCollection('empty');
    await (await db.createCollection('capped', { capped: true, size: 100_000 })).insertMany(valued(...range(50)));
    await (
      await db.createCollection('series', { timeseries: { timeField: 'v' } })
    ).insertMany(valued(...range(50).map((n) => new Date(n))));
    const options = { partitioner: new PaginateByCountPartitioner() };
    for (const settings of [
      { source: 'view' },
      { source: 'capped' },
      { source: 'series' },
      { source: 'empty' },
      { hint: 'v_1' },
      { pipeline: { $sort: { v: 1 } } },
    ]) {
      const read = reader(ids, { options, ...settings });
      expect([(await plan(read)).partitions, idsOf(await rowsOf(read))]).toEqual([
        [{}],
        settings.source === 'empty' ? [] : range(50),
      ]);
    }
    expect((await plan(reader(ids, { options, hint: { _id: 1 }, pipeline: { $unset: 'v' } }))).partitions).toHaveLength(
      50,
    );
  });

  it('falls back to sampling, with a warning', async () => {
    const { reader, warnings } = await withItems(valued(...range(50)));
    for (const partitioner of [new ShardedPartitioner(), new SplitVectorPartitioner({ field: 'v' })])
      expect(await rowsOf(reader(ids, { options: { partitioner } }))).toHaveLength(50);
    expect(warnings).toEqual([
      expect.stringMatching(/not sharded.*SamplePartitioner is used/),
      expect.stringContaining('SplitVectorPartitioner cannot work'),
    ]);
  });

  it.each([
    [
      { a: 1, b: 1 },
      [
        [1, 20],
        [1, 40],
        [2, new MinKey()],
      ],
    ],
    [
      { b: 'hashed' },
      [[Long.fromString('-4000000000000000000')], [Long.ZERO], [Long.fromString('4000000000000000000')]],
    ],
    [
      { a: 1, b: 'hashed' },
      [
        [0, Long.ZERO],
        [1, Long.ZERO],
        [2, new MinKey()],
      ],
    ],
  ])('reads the chunks of the shard key %j, each through the index', async (key, cuts) => {
    const database = await withItems([...range(200).map((_id) => ({ _id, a: _id % 3, b: _id })), { _id: 200 }]);
    await database.items.createIndex(key as never);
    await shard(database, key, cuts);
    const read = database.reader(ids, { options: { partitioner: new ShardedPartitioner() } });
    expect(await plan(read)).toMatchObject({ partitions: { length: 4 }, index: Object.entries(key).flat().join('_') });
    const batches = [];
    for await (const batch of await read.run()) batches.push(batch.toRows());
    expect([batches.length, idsOf(batches.flat()), database.warnings]).toEqual([4, range(201), []]);
  });

  it.each([
    [[{ upper: 5 }, { lower: 5, upper: 2 }, { lower: 2 }], 'out of order'],
    [[{ upper: 5 }, { lower: 4 }], 'overlap'],
    [[{ upper: 4 }, { lower: 5 }], 'leave a gap'],
    [[{}, {}], 'overlap'],
    [[{ lower: 0 }], 'leaves out the documents beyond it'],
    [[{ max: 1 }], 'unknown key "max"'],
    [[], 'no list of partitions'],
  ])('refuses %j before anything is read', async (partitions, message) => {
    const database = await withItems(valued(1));
    const { mongo, sent } = monitored(database);
    await expect(
      rowsOf(database.reader(ids, { connection: mongo, options: { partitioner: { partition: () => partitions } } })),
    ).rejects.toThrow(message);
    expect(sent('find')).toEqual([]);
  });

  it.each([{ sizeMB: 0 }, { field: '$a' }, { samples: 1 }])('refuses the option %j', (options) => {
    expect(() => new SamplePartitioner(options)).toThrow(ConfigError);
  });
});

describe('reading partitions', () => {
  const partitioner = cutsAt('_id', 100, 200, 300);
  const numbered = () => withItems(valued(...range(400)));

  it.each(['break', 'abort'])('holds concurrency cursors open, and none after a %s', async (way) => {
    const database = await numbered();
    const controller = new AbortController();
    const frame = await database
      .reader(ids, { options: { partitioner, concurrency: 3, batchSize: 10, signal: controller.signal } })
      .run();
    const reading = async () => {
      for await (const batch of frame) {
        expect(batch.numRows).toBe(10);
        await expect.poll(() => openCursors(database)).toBe(3);
        if (way === 'break') return 'left';
        controller.abort('stopped');
        await expect.poll(() => openCursors(database)).toBe(0);
      }
    };
    expect([await reading().catch((reason) => reason), await openCursors(database)]).toEqual([
      way === 'break' ? 'left' : 'stopped',
      0,
    ]);
  });

  it.each(['dropped', 'replaced'])(
    'fails, and leaves the mark, when the collection is %s meanwhile',
    async (change) => {
      const { reader, block, db, items, mark } = await incrementalJob(
        t.integer(),
        valued(...range(400)),
        {},
        { options: { partitioner, concurrency: 1 } },
      );
      await db.collection('other').insertMany(valued(1));
      const reading = block(async () => {
        for await (const { _id } of (await reader.run()).rows()) {
          if (_id === 0)
            await (change === 'dropped' ? items.drop() : db.renameCollection('other', 'items', { dropTarget: true }));
        }
      });
      await expect(reading).rejects.toThrow('dropped, renamed or replaced');
      expect(await mark()).toBeUndefined();
    },
  );

  it('keeps batches and requests within maxBatchBytes', async () => {
    const database = await withItems(valued(...range(30).map((n) => 'x'.repeat(n === 7 ? 9000 : 1000))));
    const { mongo, sent } = monitored(database);
    const sizes = [];
    for await (const batch of await database.reader(ids, { connection: mongo, options: { maxBatchBytes: 4000 } }).run())
      sizes.push(batch.numRows);
    expect([sizes.slice(0, 5), sent('getMore')[0].batchSize]).toEqual([[3, 3, 1, 1, 1], 3]);
  });

  it('reads all partitions at one cluster time under a snapshot', async () => {
    const { reader, items } = await numbered();
    const frame = await reader(
      { v: t.integer() },
      { options: { partitioner, concurrency: 1, readConcern: 'snapshot' } },
    ).run();
    const values = [];
    for await (const batch of frame) {
      values.push(...batch.column('v').toArray());
      await items.updateMany({}, { $inc: { v: 1000 } }, { writeConcern: { w: 'majority' } });
    }
    expect(values).toEqual(range(400));
  });

  it('sends comment and maxTimeMS, and reports progress', async () => {
    const database = await numbered();
    const { mongo, sent } = monitored(database);
    const progress: object[] = [];
    const options = { batchSize: 100, comment: 'nightly', maxTimeMS: 60_000, onProgress: progress.push.bind(progress) };
    await rowsOf(database.reader(ids, { connection: mongo, where: { v: { $lt: 150 } }, options }));
    expect(new Set(sent('find').map(({ comment, maxTimeMS }) => `${comment} ${maxTimeMS}`))).toEqual(
      new Set(['nightly 60000']),
    );
    expect(progress).toMatchObject([
      { rows: 100, estimatedTotal: 150 },
      { rows: 150, estimatedTotal: 150 },
    ]);
  });
});

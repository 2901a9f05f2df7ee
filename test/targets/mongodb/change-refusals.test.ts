import {
  ConfigError,
  ConnectionError,
  type DataFrame,
  DBWriter,
  HWMError,
  StrategyError,
  t,
  type WriteOptions,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { targetOf } from '../../../src/targets/target.js';
import { Item, itemsUpTo } from '../../changes/mirror.js';
import { errorOf } from '../../support/reading.js';
import { following } from './following.js';

type Following = Awaited<ReturnType<typeof following>>;

const TextId = t.struct({ _id: t.string(), n: t.integer() });
const CASELESS = { locale: 'en', strength: 2 };

async function expectRefusal(work: Promise<unknown>, words: string | RegExp): Promise<void> {
  const error = await errorOf(work);
  expect(error.message).toMatch(words);
  expect(error).toBeInstanceOf(ConfigError);
}

/** Both a write and a check of the target refuse. */
async function expectBothRefuse({ strategy, reader, writer }: Following, words: string, own = writer): Promise<void> {
  const check = async () => {
    const { schema, provenance } = await reader.run();
    await targetOf(own)!.check(schema, provenance, true);
  };
  await expectRefusal(strategy.run(check), words);
  await expectRefusal(
    strategy.run(async () => own.run(await reader.run())),
    words,
  );
}

describe('before anything is written, a change mark refuses', () => {
  it.each<[WriteOptions, string]>([
    [{ idFieldList: 'n' }, 'a delete names only the _id, so idFieldList'],
    [{ operationType: 'insert' }, 'operationType "insert"'],
    [{ upsertDocument: false }, 'upsertDocument false'],
    [{ ifExists: 'error' }, 'ifExists "error"'],
    [{ ifExists: 'ignore' }, 'ifExists "ignore"'],
    [{ ifExists: 'overwrite' }, 'ifExists "'],
    [{ if_exists: 'replace_entire_collection' }, 'ifExists "replace_entire_collection"'],
  ])('a writer with %j', async (options, words) => {
    const mirror = await following(options);
    await mirror.items.insertMany(itemsUpTo(2));
    await mirror.copy.insertOne({ _id: 9 });
    await expectBothRefuse(mirror, `copy cannot follow a change stream: ${words}`);
    expect(await mirror.rows()).toEqual([{ _id: 9 }]);
  });

  it.each<[string, (frame: DataFrame<any>) => DataFrame<any>]>([
    ['select() drops it', (frame) => frame.select('n')],
    ['cast() turns it from integer into string', (frame) => frame.cast({ _id: t.string() })],
    ['map() drops it', (frame) => frame.map(t.struct({ n: t.integer() }), ({ n }) => ({ n }))],
    ['map() changes it', (frame) => frame.map(Item, ({ n }) => ({ _id: 0, n }))],
  ])('a frame without its _id: %s', async (words, step) => {
    const { items, sync, rows } = await following();
    await items.insertMany(itemsUpTo(2));
    await expectRefusal(sync(step), words);
    expect(await rows()).toEqual([]);
    await sync();
    expect(await rows()).toEqual(itemsUpTo(2));
  });

  it.each([
    ['a schema without _id', { dfSchema: t.struct({ n: t.integer() }) }, /schema.*_id|_id.*schema/],
    ['a stage that drops _id', { pipeline: [{ $project: { _id: 0 } }] }, '$project'],
    ['a stage that changes _id', { pipeline: [{ $set: { _id: '$n' } }] }, '$set'],
    ['a stage that sets _id to the text 1', { pipeline: [{ $project: { _id: '1' } }] }, '$project'],
    ['a stage that sets _id to an array of 1', { pipeline: [{ $project: { _id: [1] } }] }, '$project'],
    ['a stage that repeats _id', { pipeline: [{ $unwind: '$n' }] }, '$unwind'],
  ])('%s', async (_, readerOptions, words) => {
    await expectRefusal(
      following({}, readerOptions).then(({ sync }) => sync()),
      words,
    );
  });

  it('a second write of one window to one target', async () => {
    const { items, mongo, reader, strategy, writer, rows } = await following();
    await items.insertMany(itemsUpTo(2));
    const twice = async () => {
      const frame = await reader.run();
      await writer.run(frame.filter(({ _id }) => _id === 0));
      await new DBWriter({ connection: mongo, target: 'copy' }).run(frame.filter(({ _id }) => _id === 1));
    };
    const error = await errorOf(strategy.run(twice));
    expect([error, error.message]).toEqual([expect.any(StrategyError), expect.stringContaining('to copy twice')]);
    expect(await rows()).toEqual(itemsUpTo(1));
  });

  it('its own source', async () => {
    const mirror = await following();
    await mirror.items.insertOne({ _id: 0, n: 0, kept: true });
    await expectBothRefuse(mirror, 'own source', new DBWriter({ connection: mirror.mongo, target: 'items' }));
    expect(await mirror.items.findOne()).toHaveProperty('kept');
  });

  it.each([
    ['it is a time series', {}, { timeseries: { timeField: 'at' } }, 'delete'],
    ['it is capped', {}, { capped: true, size: 4096 }, 'delete'],
    ['its collation holds ids equal that the source holds apart', {}, { collation: CASELESS }, 'delete'],
    ['its collation holds ids equal', { collation: CASELESS }, { collation: { locale: 'en', strength: 1 } }, 'delete'],
    ["the source's collation holds ids equal that it holds apart", { collation: CASELESS }, {}, 'mark'],
  ] as const)('a target where %s', async (words, source, target, onDelete) => {
    const mirror = await following({ onDelete }, { dfSchema: TextId });
    await mirror.db.createCollection('items', source);
    await mirror.db.createCollection('copy', target);
    await mirror.items.insertOne({ _id: 'a', n: 0 });
    await expectBothRefuse(mirror, words);
    expect(await mirror.rows()).toEqual([]);
  });

  it('onDelete "mark" where rows have a _deletedAt of their own', async () => {
    const declared = await following(
      { onDelete: 'mark' },
      { dfSchema: t.struct({ _id: t.any(), _deletedAt: t.any() }) },
    );
    await expectBothRefuse(declared, 'the schema has a field of that name');
    const rescued = await following({ onDelete: 'mark' }, { dfSchema: t.struct({ _id: t.any(), rest: t.rescued() }) });
    await rescued.items.insertOne({ _id: 7, _deletedAt: new Date() });
    await expectRefusal(rescued.sync(), 'the rescued document with _id 7 has a field of that name');
    expect(await rescued.rows()).toEqual([]);
  });
});

describe('the target of a change mark', () => {
  it('gets one warning if it has rows before the first copy, and keeps them', async () => {
    const { items, copy, sync, rows, warnings } = await following({}, {}, { maxChanges: 2 });
    await items.insertMany(itemsUpTo(5));
    await copy.insertMany([
      { _id: 0, n: 9 },
      { _id: 9, n: 9 },
    ]);
    await sync();
    expect(await rows()).toEqual([...itemsUpTo(5), { _id: 9, n: 9 }]);
    expect(warnings).toEqual([expect.stringContaining('copy has rows already')]);
  });

  it('does not get that warning for the rows of an attempt that failed', async () => {
    const { items, strategy, reader, writer, warnings } = await following();
    await items.insertMany(itemsUpTo(2));
    const stop = new AbortController();
    await strategy.follow(
      async ({ index }) => {
        await writer.run(await reader.run());
        if (index === 0) throw new ConnectionError('away');
        stop.abort();
      },
      { signal: stop.signal },
    );
    expect(warnings).toEqual([expect.stringContaining('tries again')]);
  });

  it('gets that warning also if the source has been waited for', async () => {
    const { items, copy, sync, warnings } = await following();
    await items.drop();
    await copy.insertOne({ _id: 9, n: 9 });
    await sync();
    await items.insertMany(itemsUpTo(1));
    await sync();
    expect(warnings).toContainEqual(expect.stringContaining('copy has rows already'));
  });

  it.each(['drop', 'deleteMany'] as const)('may be cleared by %s for a copy that starts over', async (clear) => {
    const { items, copy, sync, rows, warnings } = await following({}, {}, { onHistoryLost: 'snapshot' });
    await items.insertMany(itemsUpTo(3));
    await sync();
    await Promise.all([items.drop(), copy[clear]()]);
    await items.insertMany(itemsUpTo(2));
    await sync();
    expect(await rows()).toEqual(itemsUpTo(2));
    expect(warnings).toEqual([expect.stringContaining('Everything is copied again')]);
  });

  it('gets one warning if it has been emptied, unless by its own deletes', async () => {
    const { items, copy, sync, warnings } = await following();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await items.deleteMany();
    await sync();
    await items.insertMany(itemsUpTo(2));
    await sync();
    expect(warnings).toEqual([]);
    await copy.deleteMany();
    await sync();
    await sync();
    expect(warnings).toEqual([expect.stringMatching(/copy has been emptied.*store\.reset/)]);
  });

  it('gets one warning if it has missed a window, unless that was empty', async () => {
    const { mongo, items, reader, strategy, sync, warnings } = await following();
    const other = new DBWriter({ connection: mongo, target: 'other' });
    const writeOther = () => strategy.run(async () => other.run(await reader.run()));
    await items.insertMany(itemsUpTo(2));
    await sync();
    await strategy.run(async () => (await reader.run()).toArray());
    await sync();
    expect(warnings).toEqual([]);
    await items.deleteOne({ _id: 0 });
    await writeOther();
    await sync();
    await sync();
    expect(warnings).toEqual(
      ['other', 'copy'].map((name) => expect.stringContaining(`${name} has not had every window`)),
    );
  });

  it('gets a warning if the first copy went to no writer', async () => {
    const { items, reader, strategy, sync, warnings } = await following();
    await items.insertMany(itemsUpTo(2));
    await strategy.run(async () => (await reader.run()).toArray());
    await sync();
    expect(warnings).toEqual([expect.stringContaining('copy has not had every window')]);
  });

  it('has _deletedAt cleared from a row that returns under another onDelete', async () => {
    const { mongo, items, reader, strategy, sync, rows } = await following({
      operationType: 'update',
      onDelete: 'mark',
    });
    await items.insertMany(itemsUpTo(1));
    await sync();
    await items.deleteMany();
    await sync();
    await items.insertMany(itemsUpTo(1));
    const writer = new DBWriter({ connection: mongo, target: 'copy', options: { operationType: 'update' } });
    await strategy.run(async () => writer.run(await reader.run()));
    expect(await rows()).toEqual(itemsUpTo(1));
  });

  it('must not vanish', async () => {
    const { items, copy, store, sync, rows } = await following();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await copy.drop();
    await items.insertOne({ _id: 2, n: 0 });
    const error = await errorOf(sync());
    expect([error, error.message]).toEqual([expect.any(HWMError), expect.stringMatching(/vanished.*store\.reset/)]);
    expect(await rows()).toEqual([]);
    await store.reset('items');
    await sync();
    expect(await rows()).toEqual(itemsUpTo(3));
  });
});

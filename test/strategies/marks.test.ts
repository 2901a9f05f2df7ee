import { Decimal128, Double, ObjectId, Timestamp } from 'mongodb';
import { ConfigError, FileHWMStore, HWMError, IncrementalBatchStrategy, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { idsOf, incrementalJob, valued } from '../support/jobs.js';
import { errorOf, rowsOf } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';

const decimal = (text: string) => Decimal128.fromString(text);

describe('the value of a mark', () => {
  it.each([
    ['Int64 beyond 2^53', t.long(), 'number', [9007199254740992n, 9007199254740993n, 9007199254740994n]],
    [
      'Decimal128',
      t.decimal(),
      'number',
      ['0.1', '1.000000000000000000000000000000010', '1.000000000000000000000000000000011'].map(decimal),
    ],
    ['Int32 and Double', t.double(), 'number', [1, 1.0000000000000002, 2]],
    ['milliseconds', t.timestamp(), 'date', [new Date(-1), new Date(1), new Date(2)]],
    ['BSON timestamps', t.timestamp(), 'timestamp', [1, 2, 3].map((i) => new Timestamp({ t: 1_700_000_000, i }))],
    ['ObjectIds', t.objectId(), 'objectId', ['1', '2', '3'].map((last) => new ObjectId(`65${last.padStart(22, '0')}`))],
    [
      'ObjectIds read as text',
      t.string(),
      'objectId',
      ['1', '2', '3'].map((last) => new ObjectId(`65${last.padStart(22, '0')}`)),
    ],
    ['strings', t.string(), 'string', ['', '$gt: "\n', '😀']],
  ])('is exact for %s', async (_, type, storedType, [low, middle, high]) => {
    const { run, add } = await incrementalJob(type, valued(low, middle));
    const store = new FileHWMStore({ path: await tempFolder() });
    expect(await run({ store })).toEqual([0, 1]);
    const { type: foundType, value } = (await store.get('mark'))!;
    expect([foundType, value]).toStrictEqual([storedType, middle]);
    await add(2, high);
    await add(3, middle);
    expect([await run({ store }), await run({ store })]).toEqual([[2, 3], []]);
  });

  it('knows a tie between kinds of number', async () => {
    const { run, add } = await incrementalJob(t.any(), valued(5, new Double(5)));
    await run();
    await add(2, decimal('5.0'));
    await add(3, 5n);
    expect([await run(), await run()]).toEqual([[2, 3], []]);
  });

  it("orders strings by the source's collation", async () => {
    const { run, add, db, items, mark, reader, store } = await incrementalJob(t.string());
    await items.drop();
    await db.createCollection('items', { collation: { locale: 'en', strength: 2, numericOrdering: true } });
    await items.insertMany(valued('a9', 'B2', 'b10'));
    expect([await run(), await mark()]).toEqual([[0, 1, 2], 'b10']);
    await add(3, 'B10');
    await add(4, 'C1');
    await add(5, 'd');
    const windows = await new IncrementalBatchStrategy({ store, step: { rows: 1 }, start: 'a', stop: 'Z' }).run(() =>
      rowsOf(reader),
    );
    expect([windows.map(idsOf), await run()]).toEqual([[[3, 4], [5]], []]);
  });

  it('follows a dotted path', async () => {
    const { run, add, mark } = await incrementalJob(t.struct({ at: t.integer() }), valued({ at: 1 }), {
      expression: 'v.at',
    });
    await run();
    await add(1, { at: 1 });
    await add(2, { at: 4 });
    expect([await run(), await mark(), await run()]).toEqual([[1, 2], 4, []]);
  });
});

describe('a stored mark', () => {
  it.each([
    [{ source: 'others' }, 'belongs to v in'],
    [{ database: 'elsewhere' }, 'belongs to v in elsewhere.items'],
    [{ expression: 'w' }, 'belongs to w in'],
    [{ type: 'date', value: new Date(0) }, 'has the type date'],
  ])('with %j stops the job', async (difference, message) => {
    const { run, store } = await incrementalJob(t.integer(), valued(1));
    await store.set(
      {
        name: 'mark',
        kind: 'field',
        source: 'items',
        expression: 'v',
        type: 'number',
        value: 0,
        ...(difference as object),
      },
      undefined,
    );
    const error = await errorOf(run());
    expect(error).toBeInstanceOf(HWMError);
    expect(error.message).toMatch(new RegExp(`${message}.*store.reset`));
  });

  it('stops the job when the field has changed its type, even if strays are skipped', async () => {
    const { run, add } = await incrementalJob(t.any(), valued(1), { onStray: 'skip' });
    await run();
    await add(0, 'one');
    await expect(run()).rejects.toThrow('now holds the type string');
  });

  it('warns when where has changed', async () => {
    const { run, block, makeReader, warnings } = await incrementalJob(
      t.integer(),
      valued(1),
      {},
      { where: { v: { $gt: 0 } } },
    );
    const runWith = (where: unknown) =>
      block(() => rowsOf(makeReader({ v: t.integer() }, { where, hwm: { name: 'mark', expression: 'v' } })));
    await run();
    await runWith('{"v": {"$gt": 0}}');
    expect(warnings).toEqual([]);
    await runWith({});
    expect(warnings).toEqual([expect.stringContaining('has changed since it was saved')]);
  });

  it("takes the reader's start and offset over the strategy's, and refuses those of another kind", async () => {
    const { run } = await incrementalJob(t.integer(), valued(1, 2, 3), { start: 2, offset: 1 });
    expect([await run({ start: 3 }), await run({ offset: 100 })]).toEqual([[1, 2], [2]]);
    for (const hwm of [{ grace: { minutes: 1 } }, { offset: 'P1D' }, { start: new Date() }]) {
      await expect((await incrementalJob(t.integer(), valued(1), hwm)).run()).rejects.toThrow(ConfigError);
    }
  });
});

describe('strays', () => {
  const strays = [null, NaN, Infinity, -Infinity, decimal('NaN'), [], [5], [0, 99], 'text', new Date(), { a: 1 }];
  const documents = [...valued(1, 2, 3, ...strays), { _id: 50 }];
  const job = (onStray: string) => incrementalJob(t.any().optional(), documents, { onStray });
  const allIds = idsOf(documents as never);

  it('stop the job by default, each kind of them, with or without an index', async () => {
    const { run, add, items, mark } = await incrementalJob(t.any().optional(), valued(1, 2));
    await run();
    for (const isIndexed of [true, false]) {
      if (!isIndexed) await items.dropIndexes();
      for (const stray of strays) {
        await add(9, stray);
        await expect(run()).rejects.toThrow(/document _id 9 has .* at v.*"firstRun".*"always".*"skip"/);
      }
    }
    expect(await mark()).toBe(2);
  });

  it('are counted and warned of when skipped, and never become the mark', async () => {
    const { block, reader, mark, warnings } = await job('skip');
    const frame = await block(async () => {
      const made = await reader.run();
      expect(idsOf(await made.toArray())).toEqual([0, 1, 2]);
      return made;
    });
    expect([frame.stats.strays, await mark(), warnings]).toEqual([
      12,
      3,
      [expect.stringContaining('left out 12 stray documents')],
    ]);
  });

  it('come on the first run only, or once on every run', async () => {
    const [first, always] = [await job('firstRun'), await job('always')];
    expect([await first.run(), await first.run()]).toEqual([allIds, []]);
    const windows = await new IncrementalBatchStrategy({ store: always.store, step: 1 }).run(() =>
      rowsOf(always.reader),
    );
    expect([idsOf(windows.flat()), await always.run()]).toEqual([allIds, allIds.slice(3)]);
  });

  it('are found behind a hinted sparse index and inside an array on the path', async () => {
    const { run, items } = await incrementalJob(
      t.any().optional(),
      [...valued({ at: 1 }, [{ at: 2 }]), { _id: 2 }],
      { expression: 'v.at', onStray: 'firstRun' },
      { hint: 'sparse' },
    );
    await items.createIndex({ 'v.at': 1 }, { sparse: true, name: 'sparse' });
    expect([await run(), await run()]).toEqual([[0, 1, 2], []]);
  });
});

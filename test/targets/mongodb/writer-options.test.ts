import { Long, ObjectId } from 'mongodb';
import { ConfigError, DataFrame, DBWriter, t, WriteError, type WriteOptions } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { errorOf, monitored, range, withItems } from '../../support/reading.js';

const ITEM = { _id: t.integer(), text: t.string() };
const rows = (...ids: number[]) => ids.map((_id) => ({ _id, text: 'new' }));

async function setUp(documents: object[] = [], clientOptions = {}) {
  const database = await withItems(documents);
  const watched = monitored(database, clientOptions);
  const write = (given: Iterable<any>, options: WriteOptions = {}, fields: any = ITEM, target = 'items') =>
    new DBWriter({ connection: watched.mongo, target, options }).run(DataFrame.from<any>(given, t.struct(fields)));
  const stored = () => database.items.find().sort({ _id: 1 }).toArray();
  return { ...database, ...watched, write, stored };
}

describe('ifExists', () => {
  const old = { _id: 1, text: 'old' };

  it.each<[WriteOptions, number, object[]]>([
    [{}, 1, [old, ...rows(2)]],
    [{ ifExists: 'ignore' }, 0, [old]],
    [{ if_exists: 'ignore' }, 0, [old]],
    [{ ifExists: 'overwrite' }, 1, rows(2)],
    [{ ifExists: 'replace_entire_collection' }, 1, rows(2)],
  ])('%j on a target that exists', async (options, count, expected) => {
    const { write, stored } = await setUp([old]);
    expect((await write(rows(2), options)).rows).toBe(count);
    expect(await stored()).toEqual(expected);
  });

  it('error refuses a target that exists, even an empty one', async () => {
    const { write, stored } = await setUp();
    expect(await errorOf(write(rows(2), { ifExists: 'error' }))).toMatchObject({ name: 'WriteError', written: 0 });
    expect(await stored()).toEqual([]);
  });

  it.each(['append', 'error', 'ignore', 'overwrite'] as const)('%s creates a missing target', async (ifExists) => {
    const { write, db } = await setUp();
    await write(rows(2), { ifExists }, ITEM, 'fresh');
    expect(await db.collection('fresh').find().toArray()).toEqual(rows(2));
  });
});

describe('matching', () => {
  const old = { _id: 2, text: 'old', other: true };

  describe.each([true, false])('with ordered: %s', (ordered) => {
    it.each([
      ['replace', {}],
      ['update', { other: true }],
    ] as const)('%s counts new and known rows of one request', async (operationType, kept) => {
      const { write, stored } = await setUp([old]);
      const result = await write(rows(1, 2, 3), { operationType, ordered });
      expect(result).toEqual({ rows: 3, inserted: 2, updated: 1, skipped: 0 });
      expect(await stored()).toEqual([...rows(1), { _id: 2, text: 'new', ...kept }, ...rows(3)]);
    });
  });

  it.each(['replace', 'update'] as const)('%s skips unknown rows without upsertDocument', async (operationType) => {
    const { write, stored } = await setUp([old]);
    const result = await write(rows(1, 2), { operationType, upsertDocument: false });
    expect(result).toEqual({ rows: 2, inserted: 0, updated: 1, skipped: 1 });
    expect(await stored()).toMatchObject(rows(2));
  });

  it('updates with a frame that has only _id', async () => {
    const { write, stored } = await setUp([old]);
    await write([{ _id: 2 }, { _id: 3 }], { operationType: 'update' }, { _id: t.integer() });
    expect(await stored()).toEqual([old, { _id: 3 }]);
  });

  it.each<WriteOptions>([
    { idFieldList: 'shop, key.sku' },
    { idFieldList: ['shop', 'key.sku'], operationType: 'update' },
  ])('%j matches by those fields, and writes _id on insert only', async (options) => {
    const row = (_id: number, shop: string, text: string) => ({ _id, shop, key: { sku: 7 }, text });
    const { write, stored } = await setUp([row(1, 'a', 'old')]);
    const fields = { ...ITEM, shop: t.string(), key: t.struct({ sku: t.integer() }) };
    const result = await write([row(8, 'a', 'new'), row(9, 'b', 'new')], options, fields);
    expect(result).toMatchObject({ inserted: 1, updated: 1 });
    expect(await stored()).toEqual([row(1, 'a', 'new'), row(9, 'b', 'new')]);
  });

  describe.each(['replace', 'update'] as const)('%s', (operationType) => {
    it.each([{ $gt: 0 }, /./])('takes the id %o as a value', async (key) => {
      const others = [
        { _id: 1, key: 5, text: 'old' },
        { _id: 2, key: 'five', text: 'old' },
      ];
      const { write, stored } = await setUp(others);
      const run = () =>
        write([{ key, text: 'new' }], { operationType, idFieldList: 'key' }, { key: t.any(), text: t.string() });
      expect(await run()).toMatchObject({ inserted: 1, updated: 0 });
      expect(await run()).toMatchObject({ inserted: 0, updated: 1 });
      expect(await stored()).toEqual([...others, { _id: expect.any(ObjectId), key, text: 'new' }]);
    });

    it('does not let an _id of { $gt: 0 } reach another document', async () => {
      const { write, stored } = await setUp([old]);
      const error = await errorOf(
        write([{ _id: { $gt: 0 }, text: 'new' }], { operationType }, { ...ITEM, _id: t.any() }),
      );
      expect(error).toBeInstanceOf(WriteError);
      expect(await stored()).toEqual([old]);
    });

    it('takes names with "$" or a dot as data', async () => {
      const { write, stored } = await setUp([{ _id: 1 }]);
      const given = [1, 2].map((_id) => ({ _id, $inc: '$_id', 'a.b': 'x' }));
      await write(given, { operationType }, { _id: t.integer(), $inc: t.string(), 'a.b': t.string() });
      expect(await stored()).toEqual(given);
    });
  });

  it.each([true, false])('inserts into a time series with upsertDocument: %s', async (upsertDocument) => {
    const { write, db } = await setUp();
    const series = await db.createCollection('series', { timeseries: { timeField: 'at' } });
    const given = [1, 1].map((_id) => ({ _id, at: new Date(0) }));
    const result = await write(given, { upsertDocument }, { _id: t.integer(), at: t.timestamp() }, 'series');
    expect(result.inserted).toBe(2);
    expect(await series.find().toArray()).toEqual(given);
  });
});

describe('requests', () => {
  it.each([
    [{}, [512, 512, 76]],
    [{ maxBatchSize: 1050 }, [1050, 50]],
  ])('%j sets their sizes', async (options, sizes) => {
    const { write, sent } = await setUp();
    await write(rows(...range(1100)), options);
    expect(sent('insert').map(({ documents }) => documents.length)).toEqual(sizes);
  });

  it('cuts them by bytes too', async () => {
    const { write, sent } = await setUp();
    const text = 'x'.repeat(3 * 2 ** 20);
    await write(range(3).map((_id) => ({ _id, text })));
    expect(sent('insert').map(({ documents }) => documents.length)).toEqual([2, 1]);
  });

  it.each([
    [true, [1, 2]],
    [false, [1, 2, 3]],
  ])('with ordered: %s, an insert that clashes leaves %j', async (ordered, ids) => {
    const { write, stored } = await setUp(rows(2));
    const error = await errorOf(write(rows(1, 2, 3), { ordered, operationType: 'insert' }));
    expect(error).toMatchObject({ name: 'WriteError', id: 2, written: ids.length - 1, cause: { code: 11000 } });
    expect(await stored()).toEqual(rows(...ids));
  });

  it.each([
    [true, 1],
    [false, 4],
  ])('with ordered: %s, holds %i in flight and reads little ahead', async (ordered, limit) => {
    const { write, client } = await setUp();
    let [inFlight, mostInFlight, written, mostAhead] = [0, 0, 0, 0];
    client.on('commandStarted', ({ commandName }) => {
      if (commandName === 'insert') mostInFlight = Math.max(mostInFlight, ++inFlight);
    });
    client.on('commandSucceeded', ({ commandName }) => void (commandName === 'insert' && inFlight--));
    function* source() {
      for (const _id of range(20_000)) {
        mostAhead = Math.max(mostAhead, _id - written);
        yield { _id, text: 'new' };
      }
    }
    await write(source(), { ordered, onProgress: (progress) => (written = progress.rows) });
    expect(written).toBe(20_000);
    expect(mostInFlight).toBeLessThanOrEqual(limit);
    expect(mostAhead).toBeLessThanOrEqual(512 * (limit + 1) + 1024);
  });

  it('reports progress after each, and stops between them at a signal', async () => {
    const { write, stored } = await setUp();
    const controller = new AbortController();
    const seen: number[] = [];
    const onProgress = (progress: { rows: number }) => seen.push(progress.rows) === 2 && controller.abort('enough');
    const options = { maxBatchSize: 2, signal: controller.signal, onProgress };
    expect(await errorOf(write(rows(...range(10)), options))).toBe('enough');
    expect(seen).toEqual([2, 4]);
    expect(await stored()).toHaveLength(4);
  });
});

describe('writeConcern', () => {
  it.each<[WriteOptions['writeConcern'], object]>([
    [{}, { w: 'majority', wtimeout: 9000 }],
    [{ w: 'W1' }, { w: 1, wtimeout: 9000 }],
    [{ w: 'ACKNOWLEDGED' }, { w: 1, wtimeout: 9000 }],
    [
      { w: 'MAJORITY', journal: true, wTimeoutMS: 8000 },
      { w: 'majority', j: true, wtimeout: 8000 },
    ],
  ])("sends %j over the connection's", async (writeConcern, expected) => {
    const { write, sent } = await setUp(rows(1), { w: 'majority', wtimeoutMS: 9000 });
    await write(rows(1), { writeConcern });
    expect([...sent('insert'), ...sent('update')].map((command) => command.writeConcern)).toEqual([expected, expected]);
  });

  it.each(['insert', 'replace'] as const)('counts only rows for an unacknowledged %s', async (operationType) => {
    const { write, commands, stored } = await setUp();
    const result = await write(rows(1, 2), { operationType, writeConcern: { w: 'UNACKNOWLEDGED' } });
    expect(result).toEqual({ rows: 2, inserted: 0, updated: 0, skipped: 0 });
    expect(commands.at(-1)!.command.writeConcern).toEqual({ w: 0 });
    await expect.poll(stored).toEqual(rows(1, 2));
  });

  it('says that the members are too few', async () => {
    const { write } = await setUp();
    const error = await errorOf(write(rows(1), { writeConcern: { w: 'W3' } }));
    expect(error).toMatchObject({ name: 'WriteError', written: 1, message: expect.stringContaining('write concern') });
  });

  it('refuses an unacknowledged overwrite', async () => {
    const { write } = await setUp();
    await expect(write(rows(1), { ifExists: 'overwrite', writeConcern: { w: 0 } })).rejects.toThrow(ConfigError);
  });
});

describe('values', () => {
  it.each([
    [false, { a: null, list: [1, null, { b: null }] }],
    [true, { list: [1, {}] }],
  ])('ignoreNullValues: %s', async (ignoreNullValues, expected) => {
    const { write, stored } = await setUp();
    const fields = { _id: t.integer(), a: t.string().nullable(), list: t.any() };
    await write([{ _id: 1, a: null, list: [1, null, { b: null }] }], { ignoreNullValues }, fields);
    expect(await stored()).toEqual([{ _id: 1, ...expected }]);
  });

  const object = '{"n": {"$numberLong": "9007199254740993"}}';
  const parsed = { n: Long.fromString('9007199254740993') };
  const notJson = ['plain', '{a: 1}', '12 monkeys', '[1,', '', '007', '{"$oid": "short"}'];

  it.each([
    [false, [object, '[1]', '12', 'true']],
    ['objectOrArrayOnly', [parsed, [1], '12', 'true']],
    ['any', [parsed, [1], 12, true]],
    [true, [parsed, [1], 12, true]],
  ] as const)('convertJson: %s, under which other text stays text', async (convertJson, expected) => {
    const { write, stored } = await setUp();
    const texts = [object, '[1]', '12', 'true', ...notJson];
    await write(
      texts.map((text, _id) => ({ _id, text })),
      { convertJson },
    );
    expect((await stored()).map(({ text }) => text)).toEqual([...expected, ...notJson]);
  });
});

describe.each(['insert', 'replace', 'update'] as const)('a row that %s cannot write', (operationType) => {
  const given = (text: string) => [...rows(1), { _id: 2, text }, { _id: 3, text: 'last' }];

  it('breaks a unique index', async () => {
    const { write, items, stored } = await setUp();
    await items.createIndex({ text: 1 }, { unique: true });
    const error = await errorOf(write(given('new'), { operationType }));
    expect(error).toMatchObject({ name: 'WriteError', id: 2, written: 1, cause: { code: 11000 } });
    expect(await stored()).toEqual(rows(1));
  });

  it('fails the validator', async () => {
    const { write, db, stored } = await setUp();
    await db.command({ collMod: 'items', validator: { text: { $ne: 'bad' } } });
    const error = await errorOf(write(given('bad'), { operationType }));
    expect(error).toMatchObject({ name: 'WriteError', id: 2, written: 1, cause: { code: 121 } });
    expect(error.message).toMatch(/_id 2.*validator.*1 row/);
    expect(await stored()).toEqual(rows(1));
  });

  it('is over 16 MiB', async () => {
    const { write, stored } = await setUp();
    const error = await errorOf(write(given('x'.repeat(2 ** 24)), { operationType }));
    expect(error).toMatchObject({ name: 'WriteError', id: 2, message: expect.stringContaining('16 MiB') });
    expect(await stored()).toHaveLength(error.written);
  });
});

it.each([
  ['missing', {}],
  ['null', { key: null }],
])('refuses a row whose id field is %s', async (fault, key) => {
  const { write, stored } = await setUp();
  const given = [
    { _id: 1, key: 1 },
    { _id: 2, ...key },
  ];
  const fields = { _id: t.integer(), key: t.integer().nullable().optional() };
  const error = await errorOf(write(given, { idFieldList: 'key', maxBatchSize: 1 }, fields));
  expect(error).toMatchObject({ name: 'WriteError', id: 2, written: 1, message: expect.stringContaining(fault) });
  expect(await stored()).toEqual([given[0]]);
});

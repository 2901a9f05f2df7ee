// What every destination must do. Its declared capabilities decide which tests apply.
import { ChangeStreamStrategy, DataFrame, DBReader, MemoryHWMStore, t, verify } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { CONNECTORS } from '../../src/registry.js';
import { targetOf } from '../../src/targets/target.js';
import { jobFrom } from '../jobs/job-files.js';
import { freshDatabase } from '../support/database.js';
import { errorOf, range } from '../support/reading.js';
import { FIXTURES, Item, type Fixture, type StoredItem } from './fixtures.js';
import { memoryConnector } from './memory-destination.js';

CONNECTORS.push(memoryConnector);

const EQUAL = { missing: 0, different: 0, extra: 0, pending: 0, repaired: 0 };

/** Rows in short: `itemsOf('0a 1b')` has the ids 0 and 1, with the values a and b. */
function itemsOf(text: string): StoredItem[] {
  return text.split(' ').map((item) => ({ _id: parseInt(item, 10), v: item.replace(/^\d+/, '') }));
}

/** A source with the rows `0a 1b 2c`, and a target that does not exist yet. */
async function setUp({ open }: Fixture) {
  const database = await freshDatabase();
  const target = await open(database);
  const items = database.db.collection<StoredItem>('items');
  await items.insertMany(itemsOf('0a 1b 2c'));
  const source = { connection: database.mongo, source: 'items', dfSchema: Item };
  const follower = new DBReader({ ...source, hwm: { name: 'items' } });
  const store = new MemoryHWMStore();
  return {
    ...database,
    target,
    items,
    source,
    store,
    load: (text: string, options = {}) => target.writer(options).run(DataFrame.from(itemsOf(text), Item)),
    /** Writes what has changed, and sums the counts of its windows. */
    async sync(options = {}, transform = (frame: DataFrame<any>) => frame) {
      const writer = target.writer(options);
      const results = await new ChangeStreamStrategy({ store }).run(async () =>
        writer.run(transform(await follower.run())),
      );
      const sum = (key: 'rows' | 'deleted') => results.reduce((total, result) => total + result[key]!, 0);
      return { rows: sum('rows'), deleted: sum('deleted') };
    },
    /** Verifies a copy that `sync` keeps. */
    verifyCopy: (options = {}, writeOptions = {}) =>
      verify({ reader: follower, writer: target.writer(writeOptions), store, ...options }),
    /** In the form of `itemsOf`. A row that is marked as deleted is in brackets. */
    async contents() {
      const rows = (await target.rows()).sort((a, b) => a._id - b._id || a.v.localeCompare(b.v));
      return rows.map(({ _id, v, _deletedAt }) => (_deletedAt ? `(${_id}${v})` : `${_id}${v}`)).join(' ');
    },
    /** Updates a row, deletes one and inserts one, which leaves `0x 2c 3d`. */
    async change() {
      await items.updateOne({ _id: 0 }, { $set: { v: 'x' } });
      await items.deleteOne({ _id: 1 });
      await items.insertOne({ _id: 3, v: 'd' });
    },
  };
}

/** Enough rows for several batches, and then a failure. */
function brokenFrame(): DataFrame {
  function* rows() {
    for (const _id of range(20_000, 100)) yield { _id, v: 'new' };
    throw new Error('The source broke.');
  }
  return DataFrame.from(rows(), Item);
}

it('has a fixture for each destination of the registry', () => {
  expect(new Set(FIXTURES.map(({ connector }) => connector))).toEqual(new Set(CONNECTORS));
});

describe.each(FIXTURES)('$name', (fixture) => {
  const { hasKey, canVerify } = fixture.connector.capabilities;
  const hasUniqueIndexes = hasKey && !fixture.lacksUniqueIndexes;

  describe('in a load', () => {
    it('takes a new field, and a wider type if it says so', async () => {
      const { load, target, contents } = await setUp(fixture);
      const writer = target.writer();
      const own = targetOf(writer)!;
      const Grown = t.struct({ _id: own.widens ? t.double() : t.integer(), v: t.string(), w: t.string().optional() });
      expect(await own.evolve(Item, Grown)).toEqual([]);
      expect(await target.exists()).toBe(false);
      await load('0a');
      expect(await own.evolve(Item, Grown)).toEqual([]);
      expect(await own.pendingFields(Item, Grown)).toEqual([]);
      const _id = own.widens ? 1.5 : 1;
      await writer.run(DataFrame.from([{ _id, v: 'b', w: 'new' }], Grown));
      await load('2c');
      expect(await contents()).toBe(`0a ${_id}b 2c`);
      expect(await target.rows()).toContainEqual({ _id, v: 'b', w: 'new' });
    });

    it('is created, and appended to', async () => {
      const { load, contents } = await setUp(fixture);
      expect(await load('0a 1b')).toMatchObject({ rows: 2 });
      expect(await load('2c')).toMatchObject({ rows: 1 });
      expect(await contents()).toBe('0a 1b 2c');
    });

    it('takes each row of many batches once', async () => {
      const { target } = await setUp(fixture);
      const rows = range(20_000).map((_id) => ({ _id, v: 'a' }));
      expect(await target.writer().run(DataFrame.from(rows, Item))).toMatchObject({ rows: rows.length });
      expect((await target.rows()).map(({ _id }) => _id).sort((a, b) => a - b)).toEqual(range(rows.length));
    });

    it('keeps its rows if the frame is empty', async () => {
      const { target, load, contents } = await setUp(fixture);
      await load('0a');
      expect(await target.writer().run(DataFrame.from([], Item))).toMatchObject({ rows: 0 });
      expect(await contents()).toBe('0a');
    });

    it(hasKey ? 'replaces the row with the same id, and the last wins' : 'keeps rows with the same id', async () => {
      const { load, contents } = await setUp(fixture);
      await load('0a 1b');
      expect(await load('1x 2c')).toMatchObject(hasKey ? { rows: 2, inserted: 1, updated: 1 } : { rows: 2 });
      await load('2z 2y');
      expect(await contents()).toBe(hasKey ? '0a 1x 2y' : '0a 1b 1x 2c 2y 2z');
    });

    it('throws what reading the frame throws', async () => {
      const { target } = await setUp(fixture);
      await expect(target.writer().run(brokenFrame())).rejects.toThrow('The source broke.');
    });
  });

  describe('under ifExists', () => {
    it('error, is written only if it is new', async () => {
      const { load, contents } = await setUp(fixture);
      await load('0a', { ifExists: 'error' });
      const error = await errorOf(load('1b', { ifExists: 'error' }));
      expect(error).toMatchObject({ name: 'WriteError', reason: 'targetExists', written: 0 });
      expect(await contents()).toBe('0a');
    });

    it('ignore, is written only if it is new', async () => {
      const { load, contents } = await setUp(fixture);
      expect(await load('0a', { ifExists: 'ignore' })).toMatchObject({ rows: 1 });
      expect(await load('0x 1b', { ifExists: 'ignore' })).toMatchObject({ rows: 0 });
      expect(await contents()).toBe('0a');
    });

    it('overwrite, has only the new rows, even if there are none', async () => {
      const { target, load, contents } = await setUp(fixture);
      await load('0a 1b', { ifExists: 'overwrite' });
      await load('1x 2c', { ifExists: 'overwrite' });
      expect(await contents()).toBe('1x 2c');
      await target.writer({ ifExists: 'overwrite' }).run(DataFrame.from([], Item));
      expect(await contents()).toBe('');
    });

    it('overwrite, keeps the old rows if the frame fails or its source is missing', async () => {
      const { target, source, load, contents } = await setUp(fixture);
      await load('0a 1b');
      const writer = target.writer({ ifExists: 'overwrite' });
      await expect(writer.run(brokenFrame())).rejects.toThrow('The source broke.');
      const missing = await new DBReader({ ...source, source: 'itmes' }).run();
      expect(await errorOf(writer.run(missing))).toMatchObject({ reason: 'sourceMissing' });
      expect(await contents()).toBe('0a 1b');
    });
  });

  describe('under a change mark', () => {
    it('gets a first copy, and then inserts, updates and deletes', async () => {
      const { sync, change, contents } = await setUp(fixture);
      expect(await sync()).toEqual({ rows: 3, deleted: 0 });
      await change();
      expect(await sync()).toEqual({ rows: 2, deleted: 1 });
      expect(await sync()).toEqual({ rows: 0, deleted: 0 });
      expect(await contents()).toBe('0x 2c 3d');
    });

    it('takes a window twice without harm', async () => {
      const { target, source, store, sync, change, contents } = await setUp(fixture);
      await sync();
      await change();
      const failing = new ChangeStreamStrategy({ store }).run(async () => {
        await target.writer().run(await new DBReader({ ...source, hwm: { name: 'items' } }).run());
        throw new Error('The mark is not saved.');
      });
      await expect(failing).rejects.toThrow('The mark is not saved.');
      expect(await sync()).toMatchObject({ rows: 2 });
      expect(await contents()).toBe('0x 2c 3d');
    });

    it('loses a row that a filter no longer lets through', async () => {
      const { sync, change, contents } = await setUp(fixture);
      const withoutX = (frame: DataFrame<any>) => frame.filter(({ v }) => v !== 'x');
      await sync({}, withoutX);
      await change();
      await sync({}, withoutX);
      expect(await contents()).toBe('2c 3d');
    });

    it('may lose all its rows, and get one of their ids again', async () => {
      const { items, sync, contents } = await setUp(fixture);
      await sync();
      await items.deleteMany();
      expect(await sync()).toEqual({ rows: 0, deleted: 3 });
      expect(await contents()).toBe('');
      await items.insertOne({ _id: 1, v: 'x' });
      await sync();
      expect(await contents()).toBe('1x');
    });

    it.runIf(hasUniqueIndexes)('deletes before it writes, so that a unique value can move to a new row', async () => {
      const { target, items, sync, contents } = await setUp(fixture);
      await sync();
      await target.byHand!.addUniqueIndex!();
      await items.insertOne({ _id: 3, v: 'b' });
      await items.deleteOne({ _id: 1 });
      await sync();
      expect(await contents()).toBe('0a 2c 3b');
    });

    it.runIf(hasUniqueIndexes)('keeps the mark where it is if a row is refused', async () => {
      const { target, items, sync, contents } = await setUp(fixture);
      await sync();
      await target.byHand!.addUniqueIndex!();
      await target.byHand!.insert({ _id: 9, v: 'd' });
      await items.insertOne({ _id: 3, v: 'd' });
      expect(await errorOf(sync())).toMatchObject({ name: 'WriteError' });
      await target.byHand!.delete(9);
      await sync();
      expect(await contents()).toBe('0a 1b 2c 3d');
    });

    it.runIf(hasKey).each([
      ['mark', 1, '0x (1b) 2c 3d'],
      ['ignore', 0, '0x 1b 2c 3d'],
    ])('keeps a deleted row under onDelete %s, until its id comes again', async (onDelete, deleted, kept) => {
      const { items, sync, change, contents } = await setUp(fixture);
      await sync({ onDelete });
      await change();
      expect(await sync({ onDelete })).toEqual({ rows: 2, deleted });
      expect(await contents()).toBe(kept);
      await items.insertOne({ _id: 1, v: 'y' });
      await sync({ onDelete });
      expect(await contents()).toBe('0x 1y 2c 3d');
    });

    it.each(['overwrite', 'error', 'ignore'])('refuses ifExists %s before it writes', async (ifExists) => {
      const { target, sync } = await setUp(fixture);
      expect(await errorOf(sync({ ifExists }))).toMatchObject({ name: 'ConfigError', reason: 'cannotFollow' });
      expect(await target.exists()).toBe(false);
    });

    it('stops if it has vanished, until the mark is reset', async () => {
      const { target, store, sync, change, contents } = await setUp(fixture);
      await sync();
      await target.drop();
      await change();
      expect(await errorOf(sync())).toMatchObject({ name: 'HWMError', reason: 'targetVanished' });
      expect(await target.exists()).toBe(false);
      await store.reset('items');
      await sync();
      expect(await contents()).toBe('0x 2c 3d');
    });
  });

  describe('in a check', () => {
    it.each([false, true])('says whether it exists, and does not change (for changes: %s)', async (followsChanges) => {
      const { target, load, contents } = await setUp(fixture);
      const wider = t.struct({ _id: t.integer(), v: t.string(), added: t.string().optional() });
      const check = (options = {}) => targetOf(target.writer(options))!.check(wider, undefined, followsChanges);
      expect(await check()).toMatchObject({ exists: false });
      expect(await target.exists()).toBe(false);
      await load('0a');
      const before = structuredClone(await target.rows());
      expect(await check(followsChanges ? {} : { ifExists: 'overwrite' })).toMatchObject({ exists: true });
      const reason = followsChanges ? 'cannotFollow' : 'targetExists';
      expect(await errorOf(check({ ifExists: 'error' }))).toMatchObject({ reason });
      expect(await target.rows()).toEqual(before);
      expect(await contents()).toBe('0a');
    });
  });

  it.skipIf(canVerify)('is refused by verify', async () => {
    const { sync, verifyCopy } = await setUp(fixture);
    await sync();
    expect(await errorOf(verifyCopy())).toMatchObject({ name: 'ConfigError' });
  });

  describe.runIf(canVerify)('under verify', () => {
    it('lacks every row while it does not exist, and is not created', async () => {
      const { target, source } = await setUp(fixture);
      const result = await verify({ reader: new DBReader(source), writer: target.writer() });
      expect(result).toMatchObject({ ...EQUAL, rows: 3, missing: 3 });
      expect(await target.exists()).toBe(false);
    });

    it('keeps an extra row in a repair, unless it is to be deleted', async () => {
      const { target, source, load, contents } = await setUp(fixture);
      await load('0x 2c 9z');
      // A repair writes its rows whatever ifExists says.
      const copy = { reader: new DBReader(source), writer: target.writer({ ifExists: 'overwrite' }), repair: true };
      expect(await verify(copy)).toMatchObject({ ...EQUAL, extra: 1, repaired: 2 });
      expect(await contents()).toBe('0a 1b 2c 9z');
      expect(await verify({ ...copy, deleteExtra: true })).toMatchObject({ ...EQUAL, repaired: 1 });
      expect(await contents()).toBe('0a 1b 2c');
    });

    it('has pending rows, not wrong ones, while changes wait', async () => {
      const { sync, change, verifyCopy, contents } = await setUp(fixture);
      await sync();
      await change();
      expect(await verifyCopy({ repair: true })).toMatchObject({ ...EQUAL, pending: 3 });
      expect(await contents()).toBe('0a 1b 2c');
    });

    it('counts a marked row as absent, and marks an extra one in a repair', async () => {
      const { target, sync, change, verifyCopy, contents } = await setUp(fixture);
      const marking = { onDelete: 'mark' };
      await sync(marking);
      await change();
      await sync(marking);
      await target.byHand!.insert({ _id: 9, v: 'z' });
      expect(await verifyCopy({ repair: true }, marking)).toMatchObject({ ...EQUAL, repaired: 1 });
      expect(await contents()).toBe('0x (1b) 2c 3d (9z)');
    });
  });

  describe('in a job file', () => {
    async function setUpJob() {
      const copy = await setUp(fixture);
      const reader = { source: 'items', dfSchema: '_id INT, v STRING', hwm: { name: 'items' } };
      const file = { store: { path: 'state' }, streams: [{ reader, writer: copy.target.section }] };
      return { ...copy, ...(await jobFrom(file, { uri: copy.uri })) };
    }

    it('is planned, filled and kept up to date', async () => {
      const { job, target, change, contents } = await setUpJob();
      expect(await job.run({ dryRun: true })).toMatchObject({ ok: true });
      expect(await target.exists()).toBe(false);
      expect(await job.run()).toMatchObject({ ok: true, streams: [{ rows: 3 }] });
      await change();
      expect(await job.run()).toMatchObject({ ok: true, streams: [{ rows: 2, deleted: 1 }] });
      expect(await contents()).toBe('0x 2c 3d');
      expect(await job.verify()).toMatchObject({ streams: [{ state: canVerify ? 'equal' : 'notCompared' }] });
    });

    it.runIf(canVerify)('has its damage found and repaired', async () => {
      const { job, target, contents } = await setUpJob();
      await job.run();
      for (const id of [0, 1]) await target.byHand!.delete(id);
      for (const row of itemsOf('1x 9z')) await target.byHand!.insert(row);

      const { streams } = await job.verify();
      expect(streams[0]).toMatchObject({ ok: false, rows: 3, missing: 1, different: 1, extra: 1 });
      expect(streams[0].examples.toSorted((a, b) => Number(a.id) - Number(b.id))).toEqual([
        { id: 0, kind: 'missing', paths: [] },
        { id: 1, kind: 'different', paths: ['v'] },
        { id: 9, kind: 'extra', paths: [] },
      ]);
      expect(await contents()).toBe('1x 2c 9z');

      expect(await job.verify({ repair: true })).toMatchObject({ ok: true, streams: [{ ...EQUAL, repaired: 3 }] });
      expect(await contents()).toBe('0a 1b 2c');
      expect(await job.verify()).toMatchObject({ ok: true, streams: [{ ...EQUAL, state: 'equal' }] });
    });
  });
});

import { EventEmitter, once } from 'node:events';
import { cp, readdir, rm, truncate, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { Double, ObjectId } from 'mongodb';
import {
  ChangeStreamStrategy,
  DataFrame,
  DBReader,
  FileDFWriter,
  IncrementalStrategy,
  MemoryHWMStore,
  t,
  verify,
  type DeltaWriterOptions,
  type FileWriteResult,
  type Schema,
} from 'tidemark';
import { describe, expect, expectTypeOf, it } from 'vitest';
import type { Action } from '../../../src/targets/delta/log/actions.js';
import { DeltaLog } from '../../../src/targets/delta/log/delta-log.js';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { targetOf } from '../../../src/targets/target.js';
import { freshDatabase } from '../../support/database.js';
import { ROOT, run } from '../../support/package.js';
import { hasPip, runPython } from '../../support/pyarrow.js';
import { errorOf, range } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { commit } from './log-cases.js';
import { deleteRows, snapshotAt, tableRows } from './table-rows.js';

const Item = t.struct({ _id: t.integer(), v: t.string() });
const itemsOf = (text: string) =>
  text.split(' ').map((item) => ({ _id: parseInt(item, 10), v: item.replace(/^\d+/, '') }));

async function setUp(defaults: Partial<DeltaWriterOptions> = {}) {
  const path = join(await tempFolder(), 'items');
  const writer = (options: Partial<DeltaWriterOptions> = {}) =>
    new FileDFWriter({ path, format: 'delta', ...defaults, ...options });
  return {
    path,
    writer,
    load: (text: string, options = {}) => writer(options).run(DataFrame.from(itemsOf(text), Item)),
    /** Another write gets in between this one's reading of the table and its commit. */
    loadAround(text: string, meanwhile: () => Promise<unknown>, options = {}) {
      async function* rows() {
        yield* itemsOf(text);
        await meanwhile();
      }
      return writer(options).run(DataFrame.from(rows(), Item));
    },
    contents: async () =>
      (await tableRows(path))
        .map(({ _id = '', v }) => `${_id}${v}`)
        .sort()
        .join(' '),
    dataFiles: async () => (await readdir(path)).filter((name) => name.endsWith('.parquet')),
    commitByHand: (...actions: Action[]) => commit(new DeltaLog(new LocalFolder(path)), ...actions),
  };
}

async function followed(defaults: Partial<DeltaWriterOptions> = {}, dfSchema: Schema<any> = Item) {
  const [table, database] = [await setUp(defaults), await freshDatabase()];
  const items = database.db.collection<any>('items');
  await items.insertMany(itemsOf('0a 1b 2c'));
  const reader = new DBReader({ connection: database.mongo, source: 'items', dfSchema, hwm: { name: 'items' } });
  const store = new MemoryHWMStore();
  const writer = table.writer();
  const sync = () => new ChangeStreamStrategy({ store }).run(async () => writer.run(await reader.run()));
  await sync();
  return { ...table, ...database, items, sync };
}

describe('a Delta table', () => {
  it.runIf(hasPip)('shows delta-rs and Polars the current rows, however old ones are taken out', async () => {
    const variants = [{}, { deletionVectors: false }, { partitionBy: ['v'] }, { onDelete: 'mark' as const }];
    const paths = [];
    for (const options of variants) {
      const { path, items, sync, writer, warnings } = await followed(options);
      await items.insertMany(range(200, 3).map((_id) => ({ _id, v: _id % 2 ? 'odd one' : 'even' })));
      await sync();
      await items.updateMany({ _id: { $in: [0, 3, 4] } }, { $set: { v: 'x' } });
      await items.deleteMany({ _id: { $in: [1, 5, 6] } });
      expect(await sync()).toMatchObject([{ rows: 3, inserted: 0, updated: 3, deleted: 3 }]);
      const hasVectors = [...(await snapshotAt(path))!.files.values()].some((file) => file.deletionVector);
      expect([hasVectors, warnings]).toEqual([options.deletionVectors !== false, []]);
      const Wider = t.struct({ _id: t.double(), v: t.string(), w: t.integer() });
      if (options.partitionBy === undefined) await writer().run(DataFrame.from([{ _id: 2, v: 'c', w: 1 }], Wider));
      paths.push(path);
    }
    const script = `
import sys, json, pyarrow as pa, polars as pl, deltalake as d
def live(rows): return sorted([r['_id'], r['v']] for r in rows if not r.get('_deletedAt'))
def query(path): return pa.table(d.QueryBuilder().register('t', d.DeltaTable(path)).execute('select * from t').read_all())
tables = [read(path) for path in sys.argv[1:] for read in (query, lambda path: pl.read_delta(path).to_arrow())]
print(json.dumps([live(table.to_pylist()) for table in tables + [d.DeltaTable(sys.argv[2]).to_pyarrow_table()]]))`;
    const rest = range(196, 7).map((id) => [id, id % 2 ? 'odd one' : 'even']);
    const expected = [[0, 'x'], [2, 'c'], [3, 'x'], [4, 'x'], ...rest];
    expect(await runPython('-c', script, ...paths)).toEqual(Array(9).fill(expected));
  });

  it.each([true, false])('keeps the last row of an id that repeats (vectors: %s)', async (deletionVectors) => {
    const { load, contents, dataFiles } = await setUp({ deletionVectors });
    const result = await load('0a 1b 0c 2d 0e');
    expect(result).toMatchObject({ rows: 5, inserted: 3, updated: 2 });
    expect([await contents(), (await dataFiles()).length, result.files.length]).toEqual(['0e 1b 2d', 1, 1]);
  });

  it('warns of ids that merge, holds 1 and 1.0 equal, and refuses a row without its id', async () => {
    const { items, sync, contents, mongo, warnings, writer } = await followed(
      {},
      t.struct({ _id: t.any(), v: t.string() }),
    );
    await items.deleteOne({ _id: 1 });
    await items.insertOne({ _id: new Double(1), v: 'x' });
    await sync();
    expect(
      (await contents())
        .replace(/[^a-z ]|numberInt/g, '')
        .split(' ')
        .sort(),
    ).toEqual(['a', 'c', 'x']);

    const frame = await new DBReader({ connection: mongo, source: 'items', dfSchema: Item }).run();
    await writer({ ifExists: 'overwrite' }).run(frame.map(Item, (row) => ({ ...row, _id: 7 })));
    expect(warnings).toEqual([expect.stringContaining('2 rows had the _id of an earlier row, such as 7')]);
    const Loose = t.struct({ _id: t.integer().optional(), v: t.string() });
    expect(await errorOf(writer().run(DataFrame.from([{ v: 'a' }], Loose)))).toMatchObject({ reason: 'unstorableId' });
  });

  it('widens what it can in one commit, and names the field that it cannot', async () => {
    const { path, load, writer } = await setUp();
    await load('0a 1b');
    await load('1c');
    const target = targetOf(writer())!;
    const Next = t.struct({ _id: t.long(), v: t.boolean(), w: t.string().optional() });
    expect((await target.pendingFields(Item, Next)).map(({ field }) => field).sort()).toEqual(['_id', 'v', 'w']);
    const { version } = (await snapshotAt(path))!;
    expect(await target.evolve(Item, Next)).toMatchObject([{ field: 'v', reason: 'columnMismatch' }]);
    expect(await snapshotAt(path)).toMatchObject({ version: version + 1 });
    expect(await target.pendingFields(Item, Next)).toMatchObject([{ field: 'v' }]);
    expect(await load('0x')).toMatchObject({ updated: 1 });
    expect(new Set(await tableRows(path))).toEqual(
      new Set([
        { _id: 0n, v: 'x' },
        { _id: 1n, v: 'c' },
      ]),
    );
  });

  it('goes on from a stored table of this format, with its checkpoint, vectors and index', async () => {
    const { path, writer } = await setUp();
    await run(ROOT, 'tar', '-xzf', 'test/targets/delta/table-format-1.tar.gz', '-C', dirname(path));
    const idOf = (n: number) => n.toString(16).padStart(24, '0');
    const rows = [0, 150, 300].map((n) => ({ _id: new ObjectId(idOf(n)), v: 'now' }));
    const result = await writer().run(DataFrame.from(rows, t.struct({ _id: t.objectId(), v: t.string() })));
    expect(result).toMatchObject({ inserted: 1, updated: 2 });
    const expected = range(301).map((n) => `${idOf(n)} ${n % 150 === 0 ? 'now' : n < 25 ? 'second' : 'first'}`);
    expect((await tableRows(path)).map(({ _id, v }) => `${_id} ${v}`).sort()).toEqual(expected);
  });

  it('leaves the types of writers of plain files as they were', () => {
    const plain = new FileDFWriter({ path: 'a', format: 'jsonl' });
    expectTypeOf(plain).toEqualTypeOf<FileDFWriter>();
    expectTypeOf(plain.format).toEqualTypeOf<'parquet' | 'jsonl' | 'arrow'>();
    expectTypeOf(plain.run).returns.toEqualTypeOf<Promise<FileWriteResult>>();
    expect(() => new FileDFWriter({ path: 'a', format: 'Delta' as never })).toThrow(/must be one of .*delta/);
    // @ts-expect-error Plain files have no such option.
    expect(() => new FileDFWriter({ path: 'a', format: 'jsonl', onDelete: 'mark' })).toThrow('for the format "delta"');
  });
});

describe('beside other writers', () => {
  it('loses no commit, and keeps one row for each id', async () => {
    const { load, contents } = await setUp();
    await Promise.all(range(6).map((n) => load(`${n}a 9z`)));
    expect(await contents()).toBe('0a 1a 2a 3a 4a 5a 9z');
  });

  it('applies ifExists to a table that is made meanwhile', async () => {
    const { path, load, loadAround, contents, dataFiles } = await setUp();
    expect(await loadAround('0a', () => load('1b'), { ifExists: 'ignore' })).toMatchObject({ rows: 0 });
    expect([await contents(), (await dataFiles()).length]).toEqual(['1b', 1]);
    await rm(path, { recursive: true });
    const error = await errorOf(loadAround('0a', () => load('1b'), { ifExists: 'error' }));
    expect([error.reason, await contents()]).toEqual(['targetExists', '1b']);
  });

  it('gives a write up after a purge, or a change of its columns', async () => {
    const { load, loadAround, writer, contents, commitByHand } = await setUp();
    await load('0a');
    const Grown = t.struct({ _id: t.double(), v: t.string() });
    const purge = () => commitByHand({ commitInfo: { operation: 'PURGE' } });
    for (const meanwhile of [purge, () => writer().run(DataFrame.from([], Grown))])
      expect(await errorOf(loadAround('0x', meanwhile))).toMatchObject({ reason: 'tableChanged', written: 0 });
    expect(await contents()).toBe('0a');
  });

  it.each([
    ['another of its mark', 'concurrentRun'],
    ['a repair', 'tableChanged'],
  ])('refuses the late commit of a run that %s has overtaken', async (rival, reason) => {
    const { writer, contents, items, mongo } = await followed();
    const reader = new DBReader({
      connection: mongo,
      source: 'items',
      dfSchema: Item,
      hwm: { name: 'n', expression: '_id' },
    });
    const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
    const steps = new EventEmitter();
    async function* frozen(rows: AsyncIterable<any>) {
      for await (const batch of rows) yield* batch;
      steps.emit('read');
      await once(steps, 'woken');
    }
    const late = errorOf(strategy.run(async () => writer().run(DataFrame.from(frozen(await reader.run()), Item))));
    await once(steps, 'read');
    await items.updateOne({ _id: 0 }, { $set: { v: 'new' } });
    if (rival === 'a repair') {
      await verify({
        reader: new DBReader({ connection: mongo, source: 'items', dfSchema: Item }),
        writer: writer(),
        repair: true,
      });
    } else {
      // Two writes of one run are no rivals.
      await strategy.run(async () => {
        const rows = await (await reader.run()).toArray();
        await Promise.all([0, 1].map(() => writer().run(DataFrame.from(rows, Item))));
      });
    }
    steps.emit('woken');
    expect([(await late).reason, await contents()]).toEqual([reason, '0new 1b 2c']);
  });
});

it('has each row without _id once under a mark, though a run fails after its commit', async () => {
  const [{ writer, contents }, { db, mongo, warnings }] = [await setUp(), await freshDatabase()];
  const insert = (text: string) => db.collection<any>('items').insertMany(itemsOf(text));
  await db.collection('items').createIndex({ v: 1 });
  const dfSchema = t.struct({ v: t.string() });
  const reader = new DBReader({ connection: mongo, source: 'items', dfSchema, hwm: { name: 'a', expression: 'v' } });
  const strategy = new IncrementalStrategy({ store: new MemoryHWMStore() });
  const write = async () => writer().run(await reader.run());
  for (const text of ['0a 1a', '2b']) {
    await insert(text);
    await expect(strategy.run(() => write().then(() => Promise.reject(new Error('mine'))))).rejects.toThrow('mine');
    await strategy.run(write);
  }
  expect([await contents(), warnings]).toEqual(['a a b', []]);
  await writer().run(await new DBReader({ connection: mongo, source: 'items', dfSchema }).run());
  expect(warnings).toEqual([expect.stringContaining('are now there twice')]);
});

describe('a folder that is not as it should be', () => {
  it('is refused if it has other data or has lost its log, but not after a killed first write', async () => {
    const { path, load, loadAround, contents } = await setUp();
    await new FileDFWriter({ path, format: 'parquet' }).run(DataFrame.from(itemsOf('0a'), Item));
    const before = await readdir(path, { recursive: true });
    expect(await errorOf(load('1b'))).toMatchObject({ reason: 'notATable' });
    expect(await readdir(path, { recursive: true })).toEqual(before);

    await rm(path, { recursive: true });
    await errorOf(loadAround('0a', () => Promise.reject(new Error('killed'))));
    await writeFile(join(path, `part-${'0'.repeat(24)}-t0.parquet`), '');
    await load('1b');
    expect(await contents()).toBe('1b');
    await rm(join(path, '_delta_log'), { recursive: true });
    expect(await errorOf(load('1b'))).toMatchObject({ reason: 'notATable' });
  });

  it.each([rm, truncate])('names a damaged data file, and gets nothing', async (damage) => {
    const { path, load, dataFiles } = await setUp();
    const [file] = (await load('0a 1b')).files;
    await damage(file);
    const before = await dataFiles();
    for (const text of ['0x', '0x 1y', '2c'])
      expect(await errorOf(load(text))).toMatchObject({ reason: 'tableDamaged', facts: { file } });
    expect([(await snapshotAt(path))!.version, await dataFiles()]).toEqual([0, before]);
  });

  it('is noticed under a change mark when it is restored, overwritten or emptied', async () => {
    const { path, items, sync, load, warnings, commitByHand } = await followed();
    let id = 10;
    const warningsAfter = async (change: () => Promise<unknown>) => {
      await change();
      await items.insertOne({ _id: id++, v: 'n' });
      await sync();
      return warnings.splice(0).join();
    };
    expect(await warningsAfter(() => cp(path, `${path}-backup`, { recursive: true }))).toBe('');
    const restore = () => rm(path, { recursive: true }).then(() => cp(`${path}-backup`, path, { recursive: true }));
    expect(await warningsAfter(restore)).toContain('has gone back in time');
    expect(await warningsAfter(() => load('5e'))).toBe('');
    expect(await warningsAfter(() => commitByHand({ commitInfo: { operation: 'RESTORE' } }))).toContain('gone back');
    expect(await warningsAfter(() => load('5e', { ifExists: 'overwrite' }))).toContain('has been replaced');
    expect(await warningsAfter(() => deleteRows(path, () => true))).toContain('has been emptied');
    await items.insertMany(range(20, 100).map((_id) => ({ _id, v: 'a' })));
    await sync();
    expect(await warningsAfter(() => deleteRows(path, ({ _id }) => _id === 100))).toBe('');
    expect(await warningsAfter(() => deleteRows(path, ({ _id }) => _id > 100))).toContain('has been emptied');
  });
});

import { cp, readdir, readFile, rename, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { tableFromIPC } from 'apache-arrow';
import { asyncBufferFromFile, parquetReadObjects } from 'hyparquet';
import { Decimal128, Double, Long } from 'mongodb';
import {
  ChangeStreamStrategy,
  ConfigError,
  DataFrame,
  DBWriter,
  FileDFWriter,
  FileHWMStore,
  HWMError,
  t,
  type DataType,
} from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { targetOf } from '../../../src/targets/target.js';
import { Item, itemsUpTo, mirrored } from '../../changes/mirror.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { startProgram } from '../../support/processes.js';
import { hasPip, readWithPyarrow } from '../../support/pyarrow.js';
import { tempFolder } from '../../support/temp-folder.js';

const FORMATS = ['parquet', 'arrow', 'jsonl'] as const;
type Format = (typeof FORMATS)[number];

const decimal = (text: string) => Decimal128.fromString(text);
const withId = (_id: DataType) => t.struct({ _id, n: t.integer() });

async function rowsOf(file: string): Promise<any[]> {
  if (file.endsWith('.parquet')) return parquetReadObjects({ file: await asyncBufferFromFile(file) });
  const bytes = await readFile(file);
  if (file.endsWith('.arrow')) return [...tableFromIPC(bytes)].map((row) => row.toJSON());
  const lines = String(bytes).trim().split('\n');
  return lines.map((line) => JSON.parse(line)).map((row) => ({ ...row, _version: BigInt(row._version.$numberLong) }));
}

async function lake(format: Format = 'jsonl', ...[options, readerOptions]: Parameters<typeof mirrored>) {
  const mirror = await mirrored(options, readerOptions);
  const path = join(await tempFolder(), 'items');
  const writer = new FileDFWriter({ path, format });
  const write = async () => writer.run(await mirror.reader.run());
  const files = async () =>
    (await readdir(path)).filter((name) => !name.startsWith('_')).map((name) => join(path, name));
  const all = async () => (await Promise.all((await files()).map(rowsOf))).flat();
  /** The `n` of each id, by the rule of the manual. */
  const current = async () => {
    const rows = (await all()).sort((a, b) => Number(a._version - b._version));
    const keyOf = ({ _id }: any) => (typeof _id === 'object' ? JSON.stringify(_id) : String(_id));
    expect(new Set(rows.map((row) => `${keyOf(row)} ${row._version}`)).size).toBe(rows.length);
    const latest = [...new Map(rows.map((row) => [keyOf(row), row]))];
    return Object.fromEntries(latest.filter(([, row]) => !row._deleted).map(([key, { n }]) => [key, n]));
  };
  return { ...mirror, path, writer, write, files, all, current, sync: () => mirror.strategy.run(write) };
}

function setClock(time: string): void {
  const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.parse(time));
  onTestFinished(() => clock.mockRestore());
}

describe('a window of changes in a folder', () => {
  it.each(FORMATS)('has versions and deletes in %s, and no file if it is empty', async (format) => {
    const { items, sync, files, current, warnings } = await lake(format);
    await items.insertMany(itemsUpTo(3));
    const [first] = await sync();
    expect(first).toMatchObject({ rows: 3, deleted: 0 });
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await items.deleteOne({ _id: 1 });
    const [second] = await sync();
    expect(second).toMatchObject({ rows: 1, deleted: 1 });
    const [[{ _version: old }], rows] = await Promise.all([rowsOf(first.files[0]), rowsOf(second.files[0])]);
    const { _version } = rows[0];
    expect(_version).toBeGreaterThan(old);
    expect(rows).toEqual([
      { _id: 0, n: 1, _version, _deleted: false },
      { _id: 1, n: format === 'jsonl' ? undefined : null, _version, _deleted: true },
    ]);
    expect(await sync()).toEqual([{ rows: 0, deleted: 0, files: [] }]);
    expect([(await files()).length, await current(), warnings]).toEqual([2, { 0: 1, 2: 0 }, []]);
  });

  it('counts no deletes for another frame', async () => {
    const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl' });
    expect(Object.keys(await writer.run(DataFrame.from(itemsUpTo(1), Item)))).toEqual(['rows', 'files']);
  });

  it.skipIf(!hasPip)('has nulls of every type in a delete, as pyarrow reads it', async () => {
    const dfSchema = t.struct({ _id: t.integer(), every: EveryType, _rescued: t.rescued() });
    const { mongo, items, reader, strategy } = await mirrored({}, { dfSchema });
    const rows = everyTypeRows.map((every, _id) => ({ _id, every, _rescued: null }));
    await new DBWriter({ connection: mongo, target: 'items' }).run(DataFrame.from(rows as any[], dfSchema));
    const writers = await Promise.all(
      FORMATS.map(async (format) => new FileDFWriter({ path: await tempFolder(), format })),
    );
    const block = async () => {
      const frame = await reader.run();
      return Promise.all(writers.map(async (writer) => (await writer.run(frame)).files[0]));
    };
    await strategy.run(block);
    await items.updateOne({ _id: 0 }, { $set: { extra: 1 } });
    await items.deleteOne({ _id: 1 });
    const [[parquet, arrow, jsonl]] = await strategy.run(block);
    for (const [kept, gone] of [...(await readWithPyarrow([parquet, arrow])), await rowsOf(jsonl)]) {
      expect(kept).toMatchObject({ _id: 0, every: { small: -128 }, _deleted: false });
      expect(JSON.stringify(kept._rescued)).toContain('extra');
      expect([gone._id, gone.every ?? null, gone._rescued ?? null, gone._deleted]).toEqual([1, null, null, true]);
    }
  });

  it('lists the files for the first window only', async () => {
    const { items, sync, current } = await lake('jsonl', { maxChanges: 1 });
    await items.insertOne({ _id: 9, n: 0 });
    await sync();
    const listed = [vi.spyOn(LocalFolder.prototype, 'list'), vi.spyOn(LocalFolder.prototype, 'markers')];
    onTestFinished(() => listed.forEach((spy) => spy.mockRestore()));
    for (const item of itemsUpTo(3)) await items.insertOne(item);
    await sync();
    expect(listed[0]).not.toHaveBeenCalled();
    expect(Math.max(...listed[1].mock.settledResults.map(({ value }) => value.length))).toBeLessThanOrEqual(2);
    expect(await current()).toEqual({ 0: 0, 1: 0, 2: 0, 9: 0 });
  });
});

describe('a version', () => {
  it('rises when the clock is set back and the store is restored or reset', async () => {
    const [state, backup] = [await tempFolder(), await tempFolder()];
    const { items, store, sync, current } = await lake('jsonl', { store: new FileHWMStore({ path: state }) });
    await items.insertMany(itemsUpTo(1));
    await sync();
    await cp(state, backup, { recursive: true });
    setClock('2001-01-01');
    const mishaps = [async () => {}, () => cp(backup, state, { recursive: true }), () => store.reset('items')];
    for (const [i, mishap] of mishaps.entries()) {
      await mishap();
      await items.updateOne({ _id: 0 }, { $set: { n: i + 1 } });
      await sync();
      expect(await current()).toEqual({ 0: i + 1 });
    }
  });

  it.each(['notes', 'names'])('rises when the clock is set back and the folder has lost its %s', async (lost) => {
    const { items, path, files, sync, current } = await lake();
    await items.insertMany(itemsUpTo(1));
    await sync();
    setClock('2001-01-01');
    if (lost === 'notes') await rm(join(path, '_tidemark'), { recursive: true });
    else await rename((await files())[0], join(path, 'compacted.jsonl'));
    await items.updateOne({ _id: 0 }, { $set: { n: 1 } });
    await sync();
    expect(await current()).toEqual({ 0: 1 });
  });

  it.each(['in the middle of a file', 'after the file has appeared'])('rises after a kill %s', async (moment) => {
    const state = await tempFolder();
    const store = new FileHWMStore({ path: state });
    const { uri, items, path, write, all, current, warnings } = await lake('jsonl', { store });
    await items.insertMany(itemsUpTo(5));
    const program = startProgram('file-changes-job', { uri, state, path, moment });
    expect(await program.next()).toBe(moment);
    await program.kill();
    await items.deleteMany({ _id: { $gt: 0 } });
    await new ChangeStreamStrategy({ store, leaseMs: 1000 }).run(write);
    expect([await current(), warnings]).toEqual([{ 0: 0 }, []]);
    // The killed run's clock was in the year 2100.
    for (const { _version } of await all()) expect(_version).toBeGreaterThan(BigInt(Date.parse('2100-01-01')) * 1000n);
    expect(await readdir(join(path, '_tidemark'))).toEqual([expect.stringMatching(/^_version-/)]);
  });
});

describe('ids in files', () => {
  it.each(FORMATS)('have one form for equal numbers in %s', async (format) => {
    const { items, sync, current } = await lake(format, {}, { dfSchema: withId(t.any()) });
    const equals = [
      [1, new Double(1), Long.fromInt(1), decimal('1.00')],
      [new Double(-0), 0, decimal('-0E+3'), Long.ZERO],
      [new Double(2 ** 40), Long.fromNumber(2 ** 40), decimal('1099511627776.0'), new Double(2 ** 40)],
      [decimal('2.50'), 2.5, decimal('2.5'), 2.5],
      [decimal('0.10'), decimal('0.1'), decimal('0.100'), decimal('1E-1')],
      [new Double(1e20), decimal('1E+20'), decimal('100000000000000000000.0'), new Double(1e20)],
      [Infinity, decimal('Infinity'), Infinity, decimal('Infinity')],
      [{ a: [1] }, { a: [new Double(1)] }, { a: [Long.ONE] }, { a: [decimal('1.0')] }],
    ];
    const apart = [0.1, '7.0', 7, { a: 1, b: 1 }, { b: 1, a: 1 }];
    await items.insertMany([...equals.map(([id]) => id), ...apart].map((_id) => ({ _id, n: 0 })));
    await sync();
    for (const n of [1, 2, 3]) {
      for (const { [n]: _id } of equals) {
        // A replacement changes the form of an id in place.
        if (n === 2) await items.deleteOne({ _id });
        await items.replaceOne({ _id }, { _id, n }, { upsert: true });
      }
      expect(await sync()).toMatchObject([{ rows: equals.length, deleted: 0 }]);
      const values = Object.values(await current());
      expect(values.filter((value) => value !== 0)).toEqual(equals.map(() => n));
    }
    await items.deleteMany({ n: 3 });
    expect(await sync()).toMatchObject([{ rows: 0, deleted: equals.length }]);
    expect(Object.values(await current())).toEqual(apart.map(() => 0));
  });

  it('have one form for equal decimals in a struct', async () => {
    const dfSchema = withId(t.struct({ d: t.decimal(), l: t.long() }));
    const { items, sync, current } = await lake('jsonl', {}, { dfSchema });
    for (const [n, text] of ['1E+2', '100.00'].entries()) {
      const _id = { d: decimal(text), l: 1 };
      await items.replaceOne({ _id }, { _id, n }, { upsert: true });
      await sync();
    }
    expect(await current()).toEqual({ '{"d":{"$numberDecimal":"100"},"l":{"$numberLong":"1"}}': 1 });
  });

  it('follow a collation, by a delete of the old spelling', async () => {
    const { db, items, sync, current } = await lake('parquet', {}, { dfSchema: withId(t.string()) });
    await db.createCollection('items', { collation: { locale: 'en', strength: 2 } });
    await items.insertOne({ _id: 'a', n: 0 });
    await sync();
    await items.deleteOne({ _id: 'A' });
    await items.insertOne({ _id: 'A', n: 1 });
    await sync();
    expect(await current()).toEqual({ A: 1 });
    await items.deleteOne({ _id: 'a' });
    await sync();
    expect(await current()).toEqual({});
  });
});

describe('a folder that follows changes', () => {
  it.each([
    [t.struct({ _id: t.integer(), _version: t.long() }), 'a field "_version"'],
    [t.struct({ _id: t.integer(), _Deleted: t.boolean() }), 'a field "_Deleted"'],
    [withId(t.binary()), 'the subtype of a binary value'],
    [withId(t.struct({ a: t.integer().nullable().optional() })), 'a null and a missing field'],
  ])('refuses a schema that files cannot follow, in a dry run too (%#)', async (dfSchema, fault) => {
    const { db, path, writer, sync } = await lake('parquet', {}, { dfSchema });
    await db.createCollection('items');
    const error = await sync().catch((cause) => cause);
    expect(error).toBeInstanceOf(ConfigError);
    expect(error.message).toContain(fault);
    await expect(targetOf(writer)!.check(dfSchema, undefined, true)).rejects.toThrow(error.message);
    expect(await targetOf(writer)!.check(dfSchema)).toEqual({ exists: false });
    await expect(readdir(path)).rejects.toThrow('ENOENT');
  });

  it('refuses a frame without its id, and a second write of a window', async () => {
    const { items, reader, writer, write, strategy, sync, all } = await lake();
    await items.insertMany(itemsUpTo(2));
    await expect(strategy.run(async () => writer.run((await reader.run()).select('n')))).rejects.toThrow(
      'select() drops it',
    );
    await expect(strategy.run(() => write().then(write))).rejects.toThrow('twice');
    await sync();
    expect(await all()).toHaveLength(2);
  });

  it('warns if a first copy finds rows, or files without versions', async () => {
    const { items, store, sync, warnings } = await lake();
    await items.insertMany(itemsUpTo(2));
    await sync();
    await store.reset('items');
    await sync();
    expect(warnings).toEqual([expect.stringMatching(/has rows already.*an empty folder/)]);

    const other = await lake();
    await other.items.insertMany(itemsUpTo(1));
    await other.writer.run(DataFrame.from(itemsUpTo(1), Item));
    await other.sync();
    expect(other.warnings).toEqual([
      expect.stringContaining('has rows already'),
      expect.stringContaining('may lack _version'),
    ]);
  });

  it.each(['removed', 'emptied'])('is an error once it has been %s, until the mark is reset', async (fate) => {
    const { items, path, store, files, sync, current } = await lake();
    await items.insertMany(itemsUpTo(2));
    await sync();
    const left = ['_SUCCESS', 'README.md', 'part-0-0-v1.parquet'];
    if (fate === 'removed') await rm(path, { recursive: true });
    else {
      await rm((await files())[0]);
      for (const name of left) await writeFile(join(path, name), '');
    }
    await items.deleteOne({ _id: 0 });
    const error = await sync().catch((cause) => cause);
    expect(error).toBeInstanceOf(HWMError);
    expect(error.message).toMatch(/has vanished.*store\.reset/);
    for (const name of left) await rm(join(path, name), { force: true });
    await store.reset('items');
    await sync();
    expect(await current()).toEqual({ 1: 0 });
  });
});

import { readdir } from 'node:fs/promises';
import { dirname, join, relative } from 'node:path';
import { ObjectId, UUID } from 'mongodb';
import { DataFrame, FileDFWriter, IncrementalStrategy, MemoryHWMStore, t } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { WriteDriver } from '../../../src/targets/driver/write-driver.js';
import { FolderDestination } from '../../../src/targets/files/folder-destination.js';
import { parseLevels } from '../../../src/targets/files/partitions.js';
import { LocalFolder } from '../../../src/targets/files/storage/local-folder.js';
import { targetOf } from '../../../src/targets/target.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { hasPip, readWithPyarrow } from '../../support/pyarrow.js';
import { range, withItems } from '../../support/reading.js';
import { tempFolder } from '../../support/temp-folder.js';
import { filesIn, idsIn, linesOf } from './folders.js';

const Keyed = t.struct({ _id: t.integer(), key: t.string().nullable() });

async function write(frame: DataFrame<any>, partitionBy: any) {
  const path = await tempFolder();
  const { files } = await new FileDFWriter({ path, format: 'jsonl', partitionBy }).run(frame);
  const byFolder = await Promise.all(files.map(async (file) => [relative(path, dirname(file)), await linesOf(file)]));
  expect(files).toEqual((await filesIn(path)).map((name) => join(path, name)));
  return { files, byFolder: Object.fromEntries(byFolder) };
}

describe('partitionBy', () => {
  it('escapes values, and moves the column into the folders', async () => {
    const keys = ['../x', 'a/b', '', null, 'null', '50%', 'a=b c', 'é😀', 'x\n\\', '..', 'a/b'];
    const rows = keys.map((key, _id) => ({ _id, key }));
    expect((await write(DataFrame.from(rows, Keyed), ['key'])).byFolder).toEqual({
      'key=..%2Fx': [{ _id: 0 }],
      'key=a%2Fb': [{ _id: 1 }, { _id: 10 }],
      'key=': [{ _id: 2 }],
      'key=__HIVE_DEFAULT_PARTITION__': [{ _id: 3 }],
      'key=%6Eull': [{ _id: 4 }],
      'key=50%25': [{ _id: 5 }],
      'key=a%3Db%20c': [{ _id: 6 }],
      'key=é😀': [{ _id: 7 }],
      'key=x%0A%5C': [{ _id: 8 }],
      'key=.%2E': [{ _id: 9 }],
    });
  });

  it.skipIf(!hasPip)('brings each value back in pyarrow', async () => {
    const keys = ['../x', 'a/b', '', null, 'null', '%2F', 'a=b c+', 'é😀', 'x\n\\', '..'];
    const [rows, path] = [keys.map((key, _id) => ({ _id, key })), await tempFolder()];
    await new FileDFWriter({ path, format: 'parquet', partitionBy: ['key'] }).run(DataFrame.from(rows, Keyed));
    const [found] = await readWithPyarrow([path]);
    expect(found.sort((a, b) => a._id - b._id)).toEqual(rows);
  });

  it('keeps a column whose folders have another name', async () => {
    const rows = ['', null].map((key, _id) => ({ _id, key }));
    const { byFolder } = await write(DataFrame.from(rows, Keyed), [{ name: 'part', field: 'key' }]);
    expect(byFolder).toEqual({ 'part=__HIVE_DEFAULT_PARTITION__': rows });
  });

  it('cuts times in UTC, also before 1970 and inside a struct', async () => {
    const schema = t.struct({ in: t.struct({ at: t.timestamp() }).nullable() });
    const rows = [{ in: { at: new Date('2024-03-01T23:59:59.999Z') } }, { in: { at: new Date(-1) } }, { in: null }];
    const levels = ['year', 'month', 'day', 'hour'].map((unit) => ({ name: unit, field: 'in.at', unit }));
    expect(Object.keys((await write(DataFrame.from(rows, schema), levels)).byFolder)).toEqual([
      'year=1969/month=1969-12/day=1969-12-31/hour=1969-12-31T23',
      'year=2024/month=2024-03/day=2024-03-01/hour=2024-03-01T23',
      levels.map(({ name }) => `${name}=__HIVE_DEFAULT_PARTITION__`).join('/'),
    ]);
  });

  it('names folders after numbers, booleans, days and ids', async () => {
    const schema = t.struct({ n: t.long(), b: t.boolean(), d: t.day(), o: t.objectId(), u: t.uuid(), v: t.integer() });
    const row = { n: -(2n ** 63n), b: true, d: new Date('2024-03-01'), o: new ObjectId(), u: new UUID(), v: 1 };
    expect((await write(DataFrame.from([row], schema), ['n', 'b', 'd', 'o', 'u'])).byFolder).toEqual({
      [`n=-9223372036854775808/b=true/d=2024-03-01/o=${row.o}/u=${row.u}`]: [{ v: 1 }],
    });
  });

  it('leaves every type as it is', async () => {
    const frame = DataFrame.from(everyTypeRows, EveryType);
    const { byFolder } = await write(frame, [{ name: 'part', field: 'long' }]);
    const whole = (await write(frame, [])).byFolder[''];
    expect(Object.values(byFolder).flat()).toEqual(expect.arrayContaining(whole));
  });

  it('gives each value one file, in order, when interleaved rows outgrow the memory', async () => {
    const keyOf = (_id: number) => String(_id % 2 ? 'large' : _id % 400);
    const textOf = (_id: number) => String(_id).padEnd(2000, 'x');
    const rows = range(20_000).map((_id) => ({ _id, key: keyOf(_id), text: textOf(_id) }));
    const schema = t.struct({ _id: t.integer(), key: t.string(), text: t.string() });
    const { files, byFolder } = await write(DataFrame.from(rows, schema), ['key']);
    expect(files).toHaveLength(201);
    for (const key of new Set(rows.map((row) => row.key))) {
      const found = byFolder[`key=${key}`].map(({ _id, text }: any) => text === textOf(_id) && _id);
      expect(found).toEqual(rows.filter((row) => row.key === key).map(({ _id }) => _id));
    }
  });

  it.each([
    [['kye'], 'partitionBy names "kye", which the schema lacks'],
    [['price'], 'type double cannot name a folder'],
    [['at'], 'needs a unit'],
    [[{ name: 'day', field: 'key', unit: 'day' }], 'has no unit of time'],
    [[{ name: 'AT', field: 'at', unit: 'day' }], 'would hide the column "at"'],
  ])('refuses %j, also in a dry run', async (partitionBy: any, message) => {
    const schema = t.struct({ key: t.string(), price: t.double(), at: t.timestamp() });
    const writer = new FileDFWriter({ path: await tempFolder(), format: 'jsonl', partitionBy });
    await expect(writer.run(DataFrame.from([], schema))).rejects.toThrow(message);
    await expect(targetOf(writer)!.check(schema)).rejects.toThrow(message);
  });

  it.each([
    ['key', 'must be a list'],
    [['_id'], '"_id" cannot name folders'],
    [[{ name: '../x', field: 'key' }], 'cannot name folders'],
    [['key', 'KEY'], 'twice'],
    [[{ name: 'w', field: 'at', unit: 'week' }], 'unit must be one of'],
  ])('refuses the setting %j', (partitionBy: any, message) => {
    expect(() => new FileDFWriter({ path: 'unused', format: 'jsonl', partitionBy })).toThrow(message);
  });

  it('refuses values that no folder can stand for, and files without columns', async () => {
    const keyed = (key: string) => write(DataFrame.from([{ _id: 0, key }], Keyed), ['key']);
    await expect(keyed('/'.repeat(84))).rejects.toThrow("too long for a folder's name");
    await expect(keyed('__HIVE_DEFAULT_PARTITION__')).rejects.toThrow('would be read back as null');
    expect((await keyed('x'.repeat(251))).files).toHaveLength(1);
    await expect(write(DataFrame.from([], t.struct({ key: t.string() })), ['key'])).rejects.toThrow('every column');
  });

  it('has each row once after a failed block, and drops the folders that only it had', async () => {
    const { items, reader } = await withItems(range(6).map((_id) => ({ _id, key: `k${_id % 3}` })));
    const [path, store] = [await tempFolder(), new MemoryHWMStore()];
    const source = reader({ _id: t.integer(), key: t.string() }, { hwm: { name: 'a', expression: '_id' } });
    const writer = new FileDFWriter({ path, format: 'jsonl', partitionBy: ['key'] });
    const copy = async () => writer.run(await source.run());
    const strategy = new IncrementalStrategy({ store });
    await expect(strategy.run(() => copy().then(() => Promise.reject(new Error('mine'))))).rejects.toThrow('mine');
    await items.updateMany({ key: 'k2' }, { $set: { key: 'k0' } });
    await strategy.run(copy);
    expect([await idsIn(path), await readdir(path)]).toEqual([range(6), ['key=k0', 'key=k1']]);
  });
});

describe('a frame that outgrows a file', () => {
  const Wide = t.struct({ _id: t.integer(), key: t.integer(), text: t.string() });
  const rows = range(70_000).map((_id) => ({ _id, key: _id % 2, text: 'x'.repeat(120) }));
  const target = (path: string, partitionBy: string[] = []) =>
    new WriteDriver(
      new FolderDestination(new LocalFolder(path), 'jsonl', { fileBytes: 1000, partitionBy: parseLevels(partitionBy) }),
    );

  it.each([[[]], [['key']]])('rolls over, with partitionBy %j', async (partitionBy) => {
    const path = await tempFolder();
    const result = await target(path, partitionBy).write(DataFrame.from(rows, Wide));
    expect(result.files.length).toBeGreaterThan(1 + partitionBy.length);
    expect(result).toEqual({ rows: rows.length, files: (await filesIn(path)).map((name) => join(path, name)) });
    expect(await idsIn(path)).toEqual(range(rows.length));
    const overwriter = new FileDFWriter({ path, format: 'jsonl', ifExists: 'overwrite' });
    await overwriter.run(DataFrame.from([], Wide));
    expect(await readdir(path)).toEqual([]);
  });

  it('leaves none of its files when it fails', async () => {
    const path = await tempFolder();
    let whole: string[] = [];
    async function* failing() {
      yield* rows;
      whole = await filesIn(path);
      throw new Error('mine');
    }
    await expect(target(path).write(DataFrame.from(failing(), Wide))).rejects.toThrow('mine');
    expect(whole).not.toEqual([]);
    expect(await readdir(path)).toEqual([]);
  });
});

it("escapes the characters that S3's listings cannot carry", async () => {
  const frame = DataFrame.from([{ n: 1, key: 'é\ufffe\uffff' }], t.struct({ n: t.integer(), key: t.string() }));
  const { files } = await new FileDFWriter({ path: await tempFolder(), format: 'jsonl', partitionBy: ['key'] }).run(
    frame,
  );
  expect(files[0]).toContain('key=é%EF%BF%BE%EF%BF%BF');
});

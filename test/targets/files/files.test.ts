import { readdir, readFile, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { asyncBufferFromFile, parquetReadObjects } from 'hyparquet';
import { BSON, Long, ObjectId } from 'mongodb';
import {
  DataFrame,
  DBReader,
  FileDFWriter,
  FileHWMStore,
  IncrementalBatchStrategy,
  IncrementalStrategy,
  t,
  type DataType,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../../support/database.js';
import { EveryType, everyTypeRows } from '../../support/every-type.js';
import { idsOf, valued } from '../../support/jobs.js';
import { startProgram } from '../../support/processes.js';
import { hasPip, readWithPyarrow } from '../../support/pyarrow.js';
import { range, withItems } from '../../support/reading.js';
import { hasSharedData, loadShared } from '../../support/shared-data.js';
import { tempFolder } from '../../support/temp-folder.js';

async function fileOf(frame: DataFrame, format: 'parquet' | 'jsonl' | 'arrow'): Promise<string> {
  return (await new FileDFWriter({ path: await tempFolder(), format }).run(frame)).files[0];
}

const readBoth = async (frame: DataFrame) =>
  readWithPyarrow([await fileOf(frame, 'parquet'), await fileOf(frame, 'arrow')]);

describe('the formats', () => {
  it('write Extended JSON, a row a line', async () => {
    const [line] = (await readFile(await fileOf(DataFrame.from(everyTypeRows, EveryType), 'jsonl'), 'utf8')).split(
      '\n',
    );
    expect(line).toContain(
      '"long": {"$numberLong": "-9223372036854775808"}, "double": -0.0, "money": {"$numberDecimal": "-12.50"}',
    );
    const [row] = await DataFrame.from([BSON.EJSON.parse(line, { relaxed: false })], EveryType).toArray();
    // The bson package parses 5.0 as an Int32.
    expect({ ...row, any: 0 }).toEqual({ ...everyTypeRows[0], any: 0 });
  });

  it('tell a document with the field $date from a date, in JSON that parses as before', async () => {
    const iso = '1970-01-01T00:00:00Z';
    const frame = DataFrame.from([{ any: [{ $date: iso, a$: '$' }, new Date(0)] }], t.struct({ any: t.any() }));
    const json = String.raw`[{"\u0024date": "${iso}", "a$": "$"}, {"$date": "${iso}"}]`;
    const line = await readFile(await fileOf(frame, 'jsonl'), 'utf8');
    expect(line).toBe(`{"any": ${json}}\n`);
    expect(JSON.parse(line)).toEqual({ any: [{ $date: iso, a$: '$' }, { $date: iso }] });
    const file = await asyncBufferFromFile(await fileOf(frame, 'parquet'));
    expect(await parquetReadObjects({ file })).toEqual([{ any: json }]);
  });

  it.skipIf(!hasPip)('bring every type to pyarrow exactly', async () => {
    const first = {
      id: '650000000000000000000001',
      text: 'é😀\n',
      yes: true,
      small: -128,
      long: '-9223372036854775808',
      double: -0,
      money: '-12.50',
      wide: '-123456789012345678901234567890.1234',
      free: '1.0E+300',
      at: -1,
      day: '1960-02-29',
      uuid: '000102030405460788090a0b0c0d0e0f',
      bytes: '00ff',
      nothing: null,
      any: '{"a": [5.0, {"$numberLong": "9007199254740993"}]}',
      lists: [[{ n: 1, inner: { s: 'a' } }, null, { n: 2, inner: null }], [], null],
      map: { 'a.b': 0.1, none: null },
    };
    const pair = [first, { ...first, text: null, yes: false, double: 0, money: null, any: null, lists: [], map: null }];
    // Enough rows for dictionaries and for several row groups.
    const expected = range(600).flatMap(() => pair);
    expect(
      await readBoth(
        DataFrame.from(
          range(600).flatMap(() => everyTypeRows),
          EveryType,
        ),
      ),
    ).toEqual([expected, expected]);
  });

  /** A document as pyarrow should give it, but with `any` parsed. */
  function expectedOf({ shape }: DataType, value: any, isRead: boolean): unknown {
    if (value === null || value === undefined) return null;
    if (shape.kind === 'any') return BSON.EJSON.stringify(isRead ? BSON.EJSON.parse(value) : value);
    if (shape.kind === 'struct')
      return Object.fromEntries(shape.fields.map(({ name, type }) => [name, expectedOf(type, value[name], isRead)]));
    if (shape.kind === 'array') return value.map((item: unknown) => expectedOf(shape.element, item, isRead));
    if (shape.kind === 'map')
      return Object.fromEntries(
        Object.entries(value).map(([key, item]) => [key, expectedOf(shape.element, item, isRead)]),
      );
    return value instanceof Date
      ? value.getTime()
      : value instanceof ObjectId || value instanceof Long
        ? String(value)
        : value;
  }

  it.skipIf(!hasPip || !hasSharedData).each(['accounts', 'theaters', 'profiles', 'countries'])(
    'bring %s to pyarrow with the values of the source',
    async (name) => {
      const { db, mongo } = await freshDatabase();
      await db.collection(name).insertMany(loadShared(name));
      const dfSchema = await mongo.inferSchema(name, { sampleSize: 2000 });
      const expected = (await db.collection(name).find().toArray()).map((document) =>
        expectedOf(dfSchema, document, false),
      );
      for (const rows of await readBoth(await new DBReader({ connection: mongo, source: name, dfSchema }).run())) {
        expect(rows.map((row) => expectedOf(dfSchema, row, true))).toEqual(expected);
      }
    },
  );
});

describe('a folder under a mark', () => {
  async function job() {
    const database = await withItems(valued(...range(5)));
    const [state, path] = [await tempFolder(), await tempFolder()];
    const store = new FileHWMStore({ path: state });
    const reader = database.reader({ _id: t.integer() }, { hwm: { name: 'a', expression: '_id' } });
    const write = async () => new FileDFWriter({ path, format: 'jsonl' }).run(await reader.run());
    const run = (block: () => Promise<unknown> = write) => new IncrementalStrategy({ store }).run(block);
    const contents = async () => {
      const texts = await Promise.all(
        (await readdir(path)).filter((name) => !name.startsWith('_')).map((name) => readFile(join(path, name), 'utf8')),
      );
      return idsOf(
        texts.flatMap((text) =>
          text
            .trim()
            .split('\n')
            .map((line) => JSON.parse(line)),
        ),
      );
    };
    const leftovers = async () => (await readdir(path)).filter((name) => name.startsWith('_'));
    return { ...database, state, path, store, write, run, contents, leftovers };
  }

  it.each([
    'in the middle of a file',
    'after the file has appeared',
    'before the mark is saved',
    'after the mark is saved',
  ])('has each row once after kills %s', async (moment) => {
    const { uri, state, path, items, run, contents, leftovers } = await job();
    // Once on a first run, and once on a stored mark.
    for (const count of [6, 12]) {
      const program = startProgram('file-job', { uri, state, path, moment });
      expect(await program.next()).toBe(moment);
      await program.kill();
      await items.insertOne({ _id: count - 1 });
      await run();
      expect([await contents(), await leftovers()]).toEqual([range(count), []]);
      await items.insertMany(range(5, count).map((_id) => ({ _id })));
    }
  });

  it('keeps the windows that were saved when a later one fails', async () => {
    const { store, write, contents } = await job();
    const strategy = new IncrementalBatchStrategy({ store, step: 2 });
    await expect(
      strategy.run(({ index }) => write().then(() => index === 1 && Promise.reject(new Error('mine')))),
    ).rejects.toThrow('mine');
    await strategy.run(write);
    expect(await contents()).toEqual(range(5));
  });

  it('keeps saved files when the store is reset or lost', async () => {
    const { store, state, run, contents } = await job();
    await run();
    await store.reset('a');
    await run();
    await rm(state, { recursive: true });
    await run();
    expect(await contents()).toHaveLength(15);
  });

  it('saves no mark for files that an overlapping run has removed', async () => {
    const { store, write, run } = await job();
    const overlapped = run(async () => {
      await write();
      await run(() => write().then(() => Promise.reject(new Error('mine')))).catch(() => {});
    });
    await expect(overlapped).rejects.toThrow("has removed this run's files");
    expect(await store.list()).toEqual([]);
  });
});

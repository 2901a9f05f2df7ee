import { readdir, readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { FileHWMStore, importOnetlHWMs, MemoryHWMStore, MongoHWMStore, t, type HWMStore } from 'tidemark';
import { PostgresHWMStore } from 'tidemark/postgres';
import { describe, expect, it } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { incrementalJob, valued } from '../support/jobs.js';
import { freshPostgres } from '../support/postgres.js';
import { monitored, range } from '../support/reading.js';
import { hasSharedData, sharedPath } from '../support/shared-data.js';
import { tempFolder } from '../support/temp-folder.js';
import { mark, storeContract, type OpenStore } from './contract.js';

describe.each<[string, OpenStore]>([
  ['MemoryHWMStore', async () => new MemoryHWMStore()],
  ['FileHWMStore', async () => new FileHWMStore({ path: join(await tempFolder(), 'not', 'yet') })],
  ['MongoHWMStore', async () => new MongoHWMStore({ connection: (await freshDatabase()).mongo })],
  ['PostgresHWMStore', async () => new PostgresHWMStore({ connection: (await freshPostgres()).postgres })],
])('the contract, with %s', (_, open) => {
  storeContract(open);
});

describe('MongoHWMStore', () => {
  it('uses majority concerns, whatever the connection says', async () => {
    const { mongo, sent } = monitored(await freshDatabase(), { w: 1, readConcernLevel: 'local' });
    await new MongoHWMStore({ connection: mongo, collection: 'marks' }).set(mark(), undefined);
    expect([sent('find'), sent('insert')]).toMatchObject([
      [{ readConcern: { level: 'majority' } }],
      [{ insert: 'marks', writeConcern: { w: 'majority' } }],
    ]);
  });

  it('never takes a damaged document for a first run', async () => {
    const { mongo, db } = await freshDatabase();
    await db.collection<any>('tidemark_hwm').insertOne({ _id: 'a', value: 5 });
    await expect(new MongoHWMStore({ connection: mongo }).get('a')).rejects.toThrow(
      /tidemark_hwm with _id "a".*format version is missing/,
    );
  });
});

describe('marks stored in format 1', () => {
  const folder = fileURLToPath(new URL('../fixtures/format-1', import.meta.url));

  /** The fixtures were saved after runs on these documents. */
  async function expectToResume(name: string, store: HWMStore) {
    const documents =
      name === 'ids' ? valued(1n, 9007199254740993n, 9007199254740993n) : valued(...range(10_001).map(() => 7n));
    const { run, add } = await incrementalJob(t.long(), documents, { name });
    const moved = new MemoryHWMStore();
    await moved.set({ ...(await store.get(name))!, database: undefined }, undefined);
    expect(await run({ store: moved })).toEqual([]);
    await add(20_000, documents.at(-1)!.v);
    expect(await run({ store: moved })).toHaveLength(name === 'ids' ? 1 : 10_002);
    expect((await store.history('ids')).map(({ value }) => value)).toEqual([9007199254740993n, 1n]);
  }

  it.each(['ids', 'digests'])('resume from a file, a document and a row with an edge of %s', async (name) => {
    await expectToResume(name, new FileHWMStore({ path: folder }));
    const { db, mongo } = await freshDatabase();
    await db.collection('tidemark_hwm').insertMany(JSON.parse(await readFile(join(folder, 'documents.json'), 'utf8')));
    await expectToResume(name, new MongoHWMStore({ connection: mongo }));
    const { postgres, sql } = await freshPostgres();
    await sql(await readFile(join(folder, 'table.sql'), 'utf8'));
    await expectToResume(name, new PostgresHWMStore({ connection: postgres }));
  });

  it('load after an editor has saved them', async () => {
    const [name] = (await readdir(folder)).filter((file) => file.startsWith('ids'));
    const text = `\ufeff# checked\r\n${(await readFile(join(folder, name), 'utf8')).replaceAll('\n', '  # ok\r\n')}\r\n`;
    for (const encoding of ['utf8', 'utf16le'] as const) {
      const path = await tempFolder();
      await writeFile(join(path, name), text, encoding);
      expect(await new FileHWMStore({ path }).get('ids')).toEqual(await new FileHWMStore({ path: folder }).get('ids'));
    }
  });
});

describe('importOnetlHWMs', () => {
  async function folderWith(type: string, value: string) {
    const folder = await tempFolder();
    const entry = `- {name: mark, entity: items, expression: v, modified_time: '2024-01-01T00:00:00', type: ${type}, value: ${value}}\n`;
    await writeFile(join(folder, 'mark.yml'), entry);
    return folder;
  }

  it('lets a job go on from the imported mark, and never overwrites one', async () => {
    const { run, store, add, mark: value } = await incrementalJob(t.integer(), valued(1, 2, 3));
    const folder = await folderWith('column_int', '2');
    expect(await importOnetlHWMs(folder, store)).toMatchObject([{ value: 2 }]);
    expect(await run()).toEqual([2]);
    await add(3, 3);
    expect([await importOnetlHWMs(folder, store), await run(), await value()]).toEqual([[], [3], 3]);
  });

  it('takes the first of a repeated hour', async () => {
    const folder = await folderWith('column_datetime', '2024-10-27 02:30:00.000999');
    const [{ value }] = await importOnetlHWMs(folder, new MemoryHWMStore(), { zone: 'Europe/Berlin' });
    expect(value).toEqual(new Date('2024-10-27T00:30:00Z'));
  });

  it('imports nothing if a file cannot be read', async () => {
    const store = new MemoryHWMStore();
    const folder = await folderWith('column_int', '2');
    await writeFile(join(folder, 'other.yml'), '');
    await expect(importOnetlHWMs(folder, store)).rejects.toThrow(/other.yml.*no list of onETL marks/);
    await expect(importOnetlHWMs(await folderWith('column_date', '2024-01-01'), store)).rejects.toThrow('has no zone');
    await expect(importOnetlHWMs(await folderWith('file_list', '[]'), store)).rejects.toThrow('only column_int');
    expect(await store.list()).toEqual([]);
  });

  it.skipIf(!hasSharedData)('takes over the files that onETL wrote', async () => {
    const store = new MemoryHWMStore();
    await importOnetlHWMs(sharedPath('peers', 'onetl-state'), store, { zone: 'UTC+1' });
    expect(
      (await store.list()).map(({ name, source, expression, value, description, edge }) => [
        name,
        source,
        expression,
        value,
        description,
        edge,
      ]),
    ).toEqual([
      ['daily', 'orders', 'day', new Date('2024-02-28T23:00:00Z'), 'by day', undefined],
      ['orders_seq', 'orders', 'seq', 9007199254740993n, undefined, undefined],
      [
        'shop.orders#updated_at@mongodb://db:27017/shop',
        'orders',
        'updated_at',
        new Date('2024-03-01T09:00:00.567Z'),
        undefined,
        undefined,
      ],
      ['zoned', 'orders', 'updated_at', new Date('2024-03-01T07:00:00Z'), undefined, undefined],
    ]);
  });
});

// How the contract tests reach each destination, and look at its target without the code under test.
import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { DataFrame, DBWriter, FileDFWriter, t } from 'tidemark';
import { idKeysOf } from '../../src/batch/id-keys.js';
import type { Connector } from '../../src/databases/connector.js';
import { deltaConnector } from '../../src/targets/delta/connector.js';
import { filesConnector } from '../../src/targets/files/connector.js';
import { mongoConnector } from '../../src/targets/mongodb/connector.js';
import { postgresConnector } from '../../src/targets/postgres/connector.js';
import type { TestDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { tempFolder } from '../support/temp-folder.js';
import { deleteRows, tableRows } from './delta/table-rows.js';
import { filesIn, linesOf } from './files/folders.js';
import { memory, memoryConnector, tables } from './memory-destination.js';

export const Item = t.struct({ _id: t.integer(), v: t.string() });

export interface StoredItem {
  readonly _id: number;
  readonly v: string;
  readonly _deletedAt?: Date | null;
}

/** A target of `Item`s, which does not exist at first. */
export interface TestTarget {
  writer(options?: object): { run(frame: DataFrame): Promise<{ rows: number; deleted?: number }> };
  /** The `writer` of a job's stream. */
  readonly section: object;
  exists(): Promise<boolean>;
  /** What its reader would see, in any order. */
  rows(): Promise<StoredItem[]>;
  drop(): Promise<unknown>;
  /** Needed under the capability `hasKey`. */
  readonly byHand?: {
    insert(row: StoredItem): Promise<unknown>;
    delete(id: number): Promise<unknown>;
    /** Lets no two rows have the same `v`. Absent under `lacksUniqueIndexes`. */
    addUniqueIndex?(): Promise<unknown>;
  };
}

export interface Fixture {
  readonly name: string;
  readonly connector: Connector;
  readonly lacksUniqueIndexes?: boolean;
  open(source: TestDatabase): Promise<TestTarget>;
}

async function openCollection({ db, mongo }: TestDatabase): Promise<TestTarget> {
  const copy = db.collection<StoredItem>('copy');
  return {
    writer: (options) => new DBWriter({ connection: mongo, target: 'copy', options }),
    section: { target: 'copy' },
    exists: () => db.listCollections({ name: 'copy' }).hasNext(),
    rows: () => copy.find().toArray(),
    drop: () => copy.drop(),
    byHand: {
      insert: (row) => copy.insertOne(row),
      delete: (_id) => copy.deleteOne({ _id }),
      addUniqueIndex: () => copy.createIndex({ v: 1 }, { unique: true }),
    },
  };
}

async function openTable(): Promise<TestTarget> {
  const { postgres, uri, sql } = await freshPostgres();
  return {
    writer: (options) => new DBWriter({ connection: postgres, target: 'copy', options }),
    section: { connection: { uri }, target: 'copy' },
    exists: async () => (await sql("select from pg_tables where tablename = 'copy'")).length > 0,
    rows: () => sql('select * from copy'),
    drop: () => sql('drop table copy'),
    byHand: {
      insert: ({ _id, v }) => sql('insert into copy (_id, v) values ($1, $2)', [_id, v]),
      delete: (_id) => sql('delete from copy where _id = $1', [_id]),
      addUniqueIndex: () => sql('create unique index on copy (v)'),
    },
  };
}

/** Of a folder of changes, a reader takes each id's latest version, unless that is a delete. */
function currentRows(lines: any[]): StoredItem[] {
  if (!lines[0]?._version) return lines;
  const versionOf = (line: any): bigint => BigInt(line._version.$numberLong);
  const oldestFirst = lines.toSorted((a, b) => Number(versionOf(a) - versionOf(b)));
  return [...new Map(oldestFirst.map((line) => [line._id, line])).values()].filter((line) => !line._deleted);
}

async function openFolder(): Promise<TestTarget> {
  const section = { path: join(await tempFolder(), 'copy'), format: 'jsonl' } as const;
  const { path } = section;
  return {
    writer: (options) => new FileDFWriter({ ...section, ...options }),
    section,
    exists: async () => existsSync(path),
    async rows() {
      const files = (await filesIn(path)).filter((name) => name.endsWith('.jsonl'));
      return currentRows((await Promise.all(files.map((name) => linesOf(join(path, name))))).flat());
    },
    drop: () => rm(path, { recursive: true }),
  };
}

async function openDeltaTable(): Promise<TestTarget> {
  const section = { path: join(await tempFolder(), 'copy'), format: 'delta' } as const;
  const { path } = section;
  return {
    writer: (options) => new FileDFWriter({ ...section, ...options }),
    section,
    exists: async () => existsSync(path),
    rows: () => tableRows(path),
    drop: () => rm(path, { recursive: true }),
    byHand: {
      insert: (row) => new FileDFWriter(section).run(DataFrame.from([row], Item)),
      delete: (id) => deleteRows(path, ({ _id }) => _id === id),
    },
  };
}

async function openMemory(): Promise<TestTarget> {
  const target = randomUUID();
  const table = () => tables.get(target)!;
  const keyOf = async (_id: number): Promise<string> => {
    const keys = [];
    for await (const batch of DataFrame.from([{ _id, v: '' }], Item)) keys.push(...idKeysOf(batch));
    return keys[0];
  };
  return {
    writer: (options) => new DBWriter({ connection: memory, target, options }),
    section: { connection: { uri: 'memory://test' }, target },
    exists: async () => tables.has(target),
    rows: async () => [...table().rows.values()] as unknown as StoredItem[],
    drop: async () => tables.delete(target),
    byHand: {
      insert: async (row) => table().rows.set(await keyOf(row._id), { ...row }),
      delete: async (_id) => table().rows.delete(await keyOf(_id)),
      addUniqueIndex: async () => (table().unique = 'v'),
    },
  };
}

export const FIXTURES: readonly Fixture[] = [
  { name: 'a collection', connector: mongoConnector, open: openCollection },
  { name: 'a table', connector: postgresConnector, open: openTable },
  { name: 'a folder', connector: filesConnector, open: openFolder },
  { name: 'a Delta table', connector: deltaConnector, open: openDeltaTable, lacksUniqueIndexes: true },
  { name: 'memory', connector: memoryConnector, open: openMemory },
];

import { createHmac } from 'node:crypto';
import { readdir, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { asyncBufferFromFile, parquetReadObjects } from 'hyparquet';
import { BSON, type Document } from 'mongodb';
import { t, type Job } from 'tidemark';
import { freshPostgres } from '../support/postgres.js';
import { withItems } from '../support/reading.js';
import { tempFolder } from '../support/temp-folder.js';
import { jobFrom } from './job-files.js';

export const KEY = '0123456789abcdef';
export type Kind = 'collection' | 'table' | 'delta' | 'parquet' | 'jsonl' | 'arrow';

export const hashed = (text: string, key = KEY) => createHmac('sha256', key).update(text).digest('hex');
const text = t.string().optional();
export const User = t.struct({
  _id: t.integer(),
  n: t.integer().optional(),
  email: text,
  password: text,
  cards: t.array(t.struct({ number: text, brand: text })).optional(),
  _rescued: t.rescued(),
});
export const users = () =>
  [1, 2].map((_id) => ({ _id, n: 0, email: `OLD${_id}`, password: 'OLD', cards: [{ number: 'OLD', brand: 'v' }] }));
export const RULES = { email: 'hash', password: 'drop', 'cards.number': 'drop' };

export const first = async <Result>(call: Promise<{ streams: readonly Result[] }>) => (await call).streams[0];
export const stateOf = async (job: Job) => (await first(job.status())).state;

const textOf = (value: unknown): string =>
  JSON.stringify(value, (_, part) => (typeof part === 'bigint' ? String(part) : part));

/** All files beneath a folder as text, and the rows of those that are compressed. */
export async function filesIn(folder: string): Promise<string> {
  const entries = await readdir(folder, { recursive: true, withFileTypes: true });
  const paths = entries.filter((entry) => entry.isFile()).map(({ parentPath, name }) => join(parentPath, name));
  const read = async (path: string) =>
    (await readFile(path, 'latin1')) +
    (path.endsWith('.parquet') ? textOf(await parquetReadObjects({ file: await asyncBufferFromFile(path) })) : '');
  return (await Promise.all(paths.map(read))).join('\n');
}

/** A source and a target. `jobWith` loads a version of the job between them, and `dump` gives all that the target holds. */
export async function copyTo(kind: Kind, documents: Document[], dfSchema: unknown, options: object = {}) {
  const database = await withItems(documents);
  const { uri, db, warnings } = database;
  const [store, path] = [await tempFolder(), await tempFolder()];
  const postgres = kind === 'table' ? await freshPostgres() : undefined;
  const writer =
    postgres || kind === 'collection'
      ? { connection: postgres && { uri: postgres.uri }, target: 'copy', options }
      : { path, format: kind, ...options };
  const note = (text: string, facts?: unknown) => void warnings.push(text + textOf(facts ?? ''));
  const jobWith = async (fields?: object, { reader, hashKey = KEY, defaults, ...keys }: any = {}) => {
    const stream = {
      reader: { source: 'items', dfSchema, hwm: { name: 'items' }, ...reader },
      fields,
      writer,
      ...keys,
    };
    const file = { store: { path: store }, hashKey, defaults, streams: [stream] };
    return (await jobFrom(file, { uri, logger: { warn: note, info: note } })).job;
  };
  const dump = async (): Promise<string> => {
    if (kind === 'collection') return BSON.EJSON.stringify(await db.collection('copy').find().toArray());
    if (!postgres) return filesIn(path);
    const tables = await postgres.sql(
      "select format('%I', tablename) as name from pg_tables where schemaname = 'public'",
    );
    return textOf(await Promise.all(tables.map(({ name }) => postgres.sql(`select t::text from ${name} t`))));
  };
  return { ...database, store, path, sql: (text: string) => postgres!.sql(text), jobWith, dump };
}

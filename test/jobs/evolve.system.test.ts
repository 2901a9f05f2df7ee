import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import fc from 'fast-check';
import { BSON, Decimal128, Double, Long, ObjectId, type Db, type Document } from 'mongodb';
import { expect, it } from 'vitest';
import { parse, stringify } from 'yaml';
import { freshDatabase } from '../support/database.js';
import { freshPostgres, type TestPostgres } from '../support/postgres.js';
import { runProgram, startCommand } from '../support/processes.js';
import { range } from '../support/reading.js';
import { hasSharedData, loadShared } from '../support/shared-data.js';
import { tempFolder } from '../support/temp-folder.js';
import { soon } from './following.js';

const SEED = Number(process.env.TIDEMARK_TEST_SEED ?? 26);

/** Runs `init` on the source as it is now. Only the job's waits are made shorter. */
async function project(source: string) {
  const [target, cwd] = [await freshPostgres(), await tempFolder()];
  const options = { cwd, env: { MONGODB_URI: source, TARGET_URI: target.uri } };
  const tidemark = async (...args: string[]) => {
    const { code, stdout, stderr } = await runProgram('cli/main.ts', args, options);
    expect(code, stdout + stderr).toBe(0);
  };
  await tidemark('init', '--to', target.uri);
  const job = parse(await readFile(join(cwd, 'job.yml'), 'utf8'));
  job.defaults.strategy = { type: 'changeStream', ...job.defaults.strategy, leaseMs: 1000, intervalMs: 20 };
  await writeFile(join(cwd, 'job.yml'), stringify(job));
  return { sql: target.sql, tidemark, follow: () => startCommand(['run', 'job.yml', '--follow'], options) };
}

/** One form for a value of a document and of a row, in which a null is a missing field. */
function plain(value: any): unknown {
  if (value instanceof ObjectId) return value.toHexString();
  if (value instanceof Date) return value.getTime();
  if (typeof value === 'string' && /^\d{4}-\d\d-\d\dT/.test(value)) return Date.parse(value);
  if (/^(Int32|Long|Double|Decimal128)$/.test(value?._bsontype)) return Number(String(value));
  if (Array.isArray(value)) return value.map(plain);
  if (typeof value !== 'object' || value === null) return value;
  // A field of mixed types is an `any`, which holds Extended JSON.
  if (/^\$(oid|date|number\w+)$/.test(Object.keys(value).join())) return plain(BSON.EJSON.deserialize(value));
  return Object.fromEntries(
    Object.entries(value).flatMap(([key, each]) => (each === null ? [] : [[key, plain(each)]])),
  );
}

/** The documents that the table does not give back. A rescued row counts as right only for a true conflict. */
async function wrongIn(db: Db, sql: TestPostgres['sql'], name: string, conflicts: (document: Document) => boolean) {
  const documents = await db.collection(name).find().toArray();
  const rows = await sql(`select to_jsonb(t) as row from ${name} t`);
  const byId = new Map(rows.map(({ row }) => [String(row._id), row]));
  const extra = rows.length > documents.length ? [`${name} has extra rows`] : [];
  return documents.reduce<unknown[]>((wrong, document) => {
    const row = byId.get(String(document._id));
    const found = row?._rescued && conflicts(document) ? row._rescued : row;
    try {
      expect(plain(found)).toEqual(plain(document));
      return wrong;
    } catch {
      return [...wrong, { name, document, row }];
    }
  }, extra);
}

it('keeps up with an application that grows from an empty database, while followers are killed', async () => {
  const { db, uri } = await freshDatabase();
  const { sql, follow, tidemark } = await project(uri);
  const dice = fc.sample(fc.noBias(fc.nat(1e6)), { seed: SEED, numRuns: 50_000 });
  const below = (count: number) => dice.pop()! % count;
  const pick = <Item>(items: readonly Item[]) => items[below(items.length)];

  const ROUNDS = 8;
  const NUMBERS = [
    () => below(1000),
    () => Long.fromNumber(2 ** 40 + below(1000)),
    () => new Double(below(1000) + 0.1),
    () => Decimal128.fromString(`${below(1000)}.25`),
  ];
  const number = (round: number) => pick(NUMBERS.slice(0, 1 + round / 2))();
  const VALUES: Record<string, (round: number) => unknown> = {
    number,
    text: () => `text ${below(100)}`,
    date: (round) => (round < 3 ? null : new Date(below(1e6) * 1e6)),
    id: () => new ObjectId(String(below(1e6)).padStart(24, '0')),
    list: (round) => (round < 2 ? [] : range(below(3)).map(() => number(round))),
    nested: (round) => ({ [`n${below(1 + round)}`]: number(round), items: [{ [`t${below(1 + round)}`]: 'x' }] }),
  };
  const field = (round: number) => {
    const kind = pick(Object.keys(VALUES));
    return [`${kind}${below(1 + round / 2) | 0}`, VALUES[kind](round)];
  };
  const ids = new Map<string, ObjectId[]>();
  const write = async (round: number) => {
    const [name, known] = pick([...ids]);
    const collection = db.collection(name);
    // Numbers come first in `amount`, so that a text there is the conflict.
    const amount = known.length > 10 && below(25) === 0 ? 'n/a' : number(round);
    const fields = Object.fromEntries([['amount', amount], ...range(below(4)).map(() => field(round))]);
    const action = known.length > 10 ? below(10) : 0;
    if (action < 6) known.push((await collection.insertOne(fields)).insertedId);
    else if (action < 9) await collection.updateOne({ _id: pick(known.slice(5)) }, { $set: fields });
    else await collection.deleteOne({ _id: pick(known.slice(5)) });
  };

  const followers = [follow(), follow()];
  for (const round of range(ROUNDS)) {
    if (round % 2 === 0) ids.set((await db.createCollection(`things${round}`)).collectionName, []);
    for (let writes = 0; writes < 60; writes++) await write(round).then(() => setTimeout(below(25)));
    const { child, ended, output } = followers.shift()!;
    child.kill('SIGKILL');
    expect(await ended, output.stderr).toBe('SIGKILL');
    followers.push(follow());
  }

  const isConflict = ({ amount }: Document) => amount === 'n/a';
  const wrong = async () =>
    (await Promise.all([...ids.keys()].map((name) => wrongIn(db, sql, name, isConflict)))).flat();
  await soon(wrong).toEqual([]);
  const columns = await sql(`select distinct regexp_replace(column_name, '\\d', '') as kind, udt_name as type
    from information_schema.columns where table_name like 'things%' and column_name ~ '^(_id|text|date|id|number)'`);
  const types = { _id: /text/, text: /text/, id: /text/, date: /timestamptz/, number: /int|float8|numeric/ };
  expect(columns.filter(({ kind, type }) => !types[kind as 'id'].test(type))).toEqual([]);
  await tidemark('verify', 'job.yml');
});

const kindOf = (value: any): string =>
  /^(Int32|Long|Double|Decimal128)$/.test(value._bsontype) || typeof value === 'number'
    ? 'number'
    : value.constructor.name;

/** Each path of a value, with the kind of what lies there. */
function kindsIn(value: any, path = ''): [string, string][] {
  if (value === null) return [];
  const kind = kindOf(value);
  const parts = kind === 'Array' || kind === 'Object' ? Object.entries(value) : [];
  return [[path, kind], ...parts.flatMap(([key, each]) => kindsIn(each, `${path}.${kind === 'Array' ? '[]' : key}`))];
}

it.skipIf(!hasSharedData)('ends with the sample collections whole, of which init saw ten documents', async () => {
  const names = ['accounts', 'countries', 'profiles', 'theaters'];
  const { db, uri } = await freshDatabase();
  const data = names.map(loadShared);
  const load = (from: number, to?: number) =>
    Promise.all(names.map((name, i) => db.collection(name).insertMany(data[i].slice(from, to))));
  await load(0, 10);
  const { sql, tidemark } = await project(uri);
  await tidemark('run', 'job.yml');
  await load(10);
  await tidemark('run', 'job.yml');

  for (const [i, name] of names.entries()) {
    const kinds = new Map<string, Set<string>>();
    for (const [path, kind] of data[i].flatMap((document) => kindsIn(document)))
      kinds.set(path, (kinds.get(path) ?? new Set()).add(kind));
    const isConflict = (document: Document) => kindsIn(document).some(([path]) => kinds.get(path)!.size > 1);
    expect((await wrongIn(db, sql, name, isConflict)).slice(0, 3)).toEqual([]);
  }
  await tidemark('verify', 'job.yml');
});

import { readdir } from 'node:fs/promises';
import { Decimal128, Double, Int32, Long, ObjectId, type Collection, type Document } from 'mongodb';
import {
  ChangeStreamStrategy,
  DBReader,
  DBWriter,
  MemoryHWMStore,
  t,
  verify,
  type VerifyResult,
  type WriteOptions,
} from 'tidemark';
import { describe, expect, it, onTestFinished, vi } from 'vitest';
import { freshDatabase, type TestDatabase } from '../support/database.js';
import { tempFolder } from '../support/temp-folder.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

type Fields = Parameters<typeof t.struct>[0];
type Loose = Collection<{ _id?: any; [name: string]: any }>;
type Extras = Omit<Parameters<typeof verify>[0], 'reader' | 'writer'>;

interface Setup {
  readonly options?: WriteOptions;
  readonly follows?: boolean;
  /** The options to create the source and the target with. */
  readonly source?: Document;
  readonly target?: Document;
  readonly pipeline?: Document[];
}

interface Copy extends TestDatabase {
  readonly source: Loose;
  readonly target: Loose;
  run(): Promise<unknown>;
  check(extras?: Extras): Promise<VerifyResult>;
}

async function copied(documents: Document[], fields: Fields, setup: Setup = {}): Promise<Copy> {
  const database = await freshDatabase();
  const { db, mongo: connection } = database;
  const source: Loose = await db.createCollection('source', setup.source);
  if (setup.target) await db.createCollection('target', setup.target);
  await source.insertMany(documents);
  const { pipeline, options, follows } = setup;
  const hwm = follows ? { name: 'copy' } : undefined;
  const dfSchema = t.struct(fields);
  const reader = new DBReader({ connection, source: 'source', dfSchema, hwm, pipeline });
  const writer = new DBWriter({ connection, target: 'target', options });
  const changes = new ChangeStreamStrategy({ store: new MemoryHWMStore() });
  const write = async (): Promise<unknown> => writer.run(await reader.run());
  const run = (): Promise<unknown> => (follows ? changes.run(write) : write());
  await run();
  const check = (extras?: Extras): Promise<VerifyResult> => verify({ reader, writer, ...extras });
  return { ...database, source, target: db.collection('target'), run, check };
}

function faults({ examples }: VerifyResult): string[] {
  return examples.map(({ kind, id, paths }) => [kind, JSON.stringify(id), ...paths].join(' ').trim()).sort();
}

/** Expects exactly these faults, and that a repair leaves none. */
async function expectMended({ check }: Copy, expected: string[]): Promise<void> {
  expect(faults(await check())).toEqual(expected.toSorted());
  const result = await check({ repair: true, deleteExtra: true });
  expect(result).toMatchObject({ missing: 0, different: 0, extra: 0, repaired: expected.length });
  expect(faults(await check())).toEqual([]);
}

const numbered = (count: number): Document[] => Array.from({ length: count }, (_, _id) => ({ _id, v: _id }));
const PLAIN = { _id: t.any(), v: t.any().nullable() };
const CASELESS = { collation: { locale: 'en', strength: 1 } };

describe('values', () => {
  it('names each value that differs, by its type and its last digit', async () => {
    const changes: [unknown, unknown, string?][] = [
      [new Int32(1), new Double(1)],
      [new Int32(1), Long.fromInt(1)],
      [new Double(0), new Double(-0)],
      [NaN, null],
      [new Decimal128('1.10'), new Decimal128('1.1')],
      [new Date(1000), new Date(1001)],
      ['é', 'e\u0301'],
      [[1, 2], [2, 1], 'v[0] v[1]'],
      [[1], [1, 1], 'v[1]'],
      [{ items: [{ qty: 1 }, { qty: 2 }] }, { items: [{ qty: 1 }, { qty: 3 }] }, 'v.items[1].qty'],
      [{ a: null }, {}, 'v.a'],
      [
        { a: 1, b: 2 },
        { b: 2, a: 1 },
      ],
      [{}, []],
    ];
    const copy = await copied([...changes.map(([v], _id) => ({ _id, v })), { _id: 'same', v: NaN }], PLAIN);
    expect(await copy.check()).toMatchObject({ rows: changes.length + 1, examples: [] });
    for (const [_id, [, v]] of changes.entries()) await copy.target.replaceOne({ _id }, { v });
    await expectMended(
      copy,
      changes.map(([, , paths = 'v'], id) => `different ${id} ${paths}`),
    );
  });

  it('finds missing and extra rows, and values that have changed places', async () => {
    const copy = await copied(numbered(5), PLAIN);
    await copy.target.deleteMany({ _id: { $lt: 3 } });
    await copy.target.insertMany([{ _id: 0, v: 1 }, { _id: 1, v: 0 }, { _id: 1.5 }]);
    await expectMended(copy, ['different 0 v', 'different 1 v', 'missing 2', 'extra 1.5']);
  });

  it('ignores the order of top-level fields, and the form of a numeric id', async () => {
    const copy = await copied([{ _id: 1, a: 1, b: 2 }], { _id: t.integer(), a: t.integer(), b: t.integer() });
    await copy.target.deleteMany();
    await copy.target.insertOne({ _id: new Decimal128('1.0'), b: 2, a: 1 });
    expect(faults(await copy.check())).toEqual([]);
  });
});

describe('write options', () => {
  it('compares converted JSON and left-out nulls, and rescued documents as they were', async () => {
    const documents = [
      { _id: 1, v: '{"n": {"$numberLong": "5"}, "gap": null}' },
      { _id: 2, v: null },
      { _id: 3, v: 7, surprise: [null] },
    ];
    const fields = { _id: t.integer(), v: t.string().nullable(), _rescued: t.rescued() };
    const copy = await copied(documents, fields, { options: { convertJson: true, ignoreNullValues: true } });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.updateOne({ _id: 1 }, { $set: { 'v.n': 5 } });
    await copy.target.updateOne({ _id: 3 }, { $unset: { surprise: 1 } });
    await expectMended(copy, ['different 1 v.n', 'different 3 surprise']);
  });

  it("keeps the target's own fields under update, and reports them under replace", async () => {
    const updated = await copied(numbered(2), PLAIN, { options: { operationType: 'update' } });
    await updated.target.updateMany({}, { $set: { own: 1, v: 0 } });
    await expectMended(updated, ['different 1 v']);
    expect(await updated.target.countDocuments({ own: 1 })).toBe(2);

    const replaced = await copied(numbered(1), PLAIN);
    await replaced.target.updateMany({}, { $set: { own: 1 } });
    await expectMended(replaced, ['different 0 own']);
  });

  it('misses no row that the writer would not insert', async () => {
    const copy = await copied(numbered(2), PLAIN, { options: { upsertDocument: false } });
    await copy.target.insertOne({ _id: 1, v: 9 });
    await expectMended(copy, ['different 1 v']);
    expect(await copy.target.countDocuments()).toBe(1);
  });

  it('matches by idFieldList, where the last row of an id counts and a second document is extra', async () => {
    const documents = [1, 1, 2, 3].map((n, v) => ({ shop: 'a', at: { n }, v }));
    const fields = { _id: t.objectId(), shop: t.string(), at: t.struct({ n: t.integer() }), v: t.integer() };
    const copy = await copied(documents, fields, { options: { idFieldList: 'shop,at.n' } });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.updateOne({ 'at.n': 1 }, { $set: { v: 0 } });
    await copy.target.deleteOne({ 'at.n': 2 });
    await copy.target.insertMany([{ shop: 'a', at: { n: 3 }, v: 3 }, { _id: 'no id' }]);
    const id = (n: number): string => JSON.stringify({ shop: 'a', 'at.n': n });
    await expectMended(copy, [`different ${id(1)} v`, `missing ${id(2)}`, `extra ${id(3)}`, 'extra "no id"']);
    expect(await copy.target.countDocuments()).toBe(3);
  });

  it('takes a marked row for an absent one', async () => {
    const options = { onDelete: 'mark', operationType: 'update' } as const;
    const copy = await copied(numbered(4), PLAIN, { follows: true, options });
    await copy.source.deleteOne({ _id: 0 });
    await copy.run();
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.updateOne({ _id: 0 }, { $unset: { _deletedAt: 1 } });
    await copy.target.updateOne({ _id: 1 }, { $set: { _deletedAt: new Date() } });
    await expectMended(copy, ['extra 0', 'missing 1']);
    expect(await copy.target.distinct('_id', { _deletedAt: { $exists: true } })).toEqual([0]);
  });
});

describe('ids', () => {
  it("matches ids by the target's collation", async () => {
    const documents = ['Straße', 'bob', 'BOB', 'eve'].map((name, v) => ({ name, v }));
    const options = { idFieldList: 'name' };
    const copy = await copied(documents, { name: t.string(), v: t.integer() }, { target: CASELESS, options });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.updateOne({ name: 'Straße' }, { $set: { name: 'STRASSE' } });
    await copy.target.deleteOne({ name: 'eve' });
    await expectMended(copy, ['different "Straße" name', 'missing "eve"']);
  });

  it("gives a follower's document the spelling and the form of its source's id", async () => {
    const documents = [{ _id: 'ann' }, { _id: 1 }];
    const copy = await copied(documents, { _id: t.any() }, { follows: true, source: CASELESS, target: CASELESS });
    await copy.target.deleteMany();
    await copy.target.insertMany([{ _id: 'ANN' }, { _id: new Double(1) }]);
    await expectMended(copy, ['different "ann" _id', 'different 1 _id']);
  });

  it('counts equal rows that have no id', async () => {
    const documents = [1, 1, 1, 2, 2].map((v) => ({ v }));
    const copy = await copied(documents, { v: t.integer() });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.deleteMany();
    await copy.target.insertMany([1, 2, 2, 2].map((v, _id) => ({ _id, v })));
    expect(await copy.check()).toMatchObject({ missing: 2, different: 0, extra: 1 });
    expect(await copy.check({ repair: true, deleteExtra: true })).toMatchObject({ missing: 0, extra: 0, repaired: 3 });
    expect((await copy.target.find().toArray()).map(({ v }) => v).sort()).toEqual([1, 1, 1, 2, 2]);
  });

  it('takes rows of which only some have an id', async () => {
    const pipeline = [{ $replaceWith: { $cond: [{ $lt: ['$v', 2] }, { v: 0 }, '$$ROOT'] } }];
    const copy = await copied(numbered(4), { _id: t.integer().optional(), v: t.integer() }, { pipeline });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.deleteOne({ v: 0 });
    await copy.target.insertOne({ _id: 9, v: 9 });
    await expectMended(copy, ['missing', 'extra 9']);
  });

  it('compares a time series, which reorders fields and may repeat an id', async () => {
    const _id = new ObjectId();
    const documents = [0, 1, 1, 2].map((v) => ({ _id, at: new Date(v), meta: { z: 1, a: 2 }, v }));
    const meta = t.struct({ z: t.integer(), a: t.integer() });
    const series = { timeseries: { timeField: 'at', metaField: 'meta' } };
    const fields = { _id: t.objectId(), at: t.timestamp(), meta, v: t.integer() };
    const copy = await copied(documents, fields, { source: series, target: series });
    expect(faults(await copy.check())).toEqual([]);
    await copy.target.deleteMany({ v: 2 });
    await copy.target.insertOne({ ...documents[3], v: 7 });
    await expectMended(copy, [`different "${_id}" v`]);
    await copy.target.insertOne(documents[1]);
    await expectMended(copy, [`extra "${_id}"`]);
    expect((await copy.target.find().toArray()).map(({ v }) => v).sort()).toEqual([0, 1, 1, 2]);
  });
});

describe('limits', () => {
  it('reads each side in full only once where few rows differ, also if their ids fill a file', async () => {
    const idOf = (n: number): string => String(n).padStart(500, 'x');
    const copy = await copied(
      numbered(2500).map(({ v }) => ({ _id: idOf(v), v })),
      PLAIN,
    );
    await copy.target.updateOne({ v: 0 }, { $set: { v: 'other' } });
    await copy.target.deleteOne({ v: 2499 });
    await copy.target.insertOne({ _id: 7 });
    await copy.db.command({ profile: 2 });
    const result = await copy.check();
    await copy.db.command({ profile: 0 });
    expect(faults(result)).toEqual([`different "${idOf(0)}" v`, 'extra 7', `missing "${idOf(2499)}"`]);
    const reads = await copy.db
      .collection('system.profile')
      .find({ ns: /\.(source|target)$/ })
      .toArray();
    expect(Math.round(reads.reduce((sum, { nreturned = 0 }) => sum + nreturned, 0) / 2500)).toBe(2);

    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('TMPDIR', `${await tempFolder()}/absent`);
    const withoutFile = await copy.check();
    expect([withoutFile.rows, faults(withoutFile)]).toEqual([result.rows, faults(result)]);
  });

  it('sorts out more differences than fit in memory, and leaves no file', async () => {
    const documents = numbered(1500).map(({ _id }) => ({ _id, v: 'x'.repeat(2000) }));
    const copy = await copied(documents, PLAIN);
    await copy.target.updateMany({ _id: { $gte: 100 } }, { $set: { v: 'y' } });
    await copy.target.deleteMany({ _id: { $gte: 1400 } });
    const folder = await tempFolder();
    onTestFinished(() => void vi.unstubAllEnvs());
    vi.stubEnv('TMPDIR', `${folder}/absent`);
    await expect(copy.check()).rejects.toThrow('while they are compared');
    vi.stubEnv('TMPDIR', folder);
    expect(await copy.check()).toMatchObject({ rows: 1500, missing: 100, different: 1300, extra: 0 });
    expect(await readdir(folder)).toEqual([]);
  });

  it('takes a target that does not exist for an empty one', async () => {
    const copy = await copied(numbered(2), PLAIN);
    await copy.target.drop();
    await expectMended(copy, ['missing 0', 'missing 1']);
  });

  it("does not repair the reader's own source", async () => {
    const { mongo: connection, source } = await copied(numbered(2), PLAIN);
    const reader = new DBReader({ connection, source: 'source', dfSchema: t.struct(PLAIN), where: { v: 0 } });
    const writer = new DBWriter({ connection, target: 'source' });
    await expect(verify({ reader, writer, repair: true, deleteExtra: true })).rejects.toThrow('own source');
    expect(await source.countDocuments()).toBe(2);
  });
});

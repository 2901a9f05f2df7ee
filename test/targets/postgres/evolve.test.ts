import { randomBytes } from 'node:crypto';
import { Decimal128, Double, Long, ObjectId } from 'mongodb';
import pg from 'pg';
import { ChangeStreamStrategy, DBReader, DBWriter, MemoryHWMStore, t, verify, type Schema } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { expect, it, onTestFinished, vi } from 'vitest';
import { DataType } from '../../../src/schema/data-type.js';
import type { Obstacle } from '../../../src/targets/evolution.js';
import { targetOf } from '../../../src/targets/target.js';
import { freshDatabase } from '../../support/database.js';
import { errorOf } from '../../support/reading.js';
import { withTable } from './tables.js';

const Narrow = t.struct({ _id: t.integer(), n: t.integer() });
const Wide = t.struct({ _id: t.integer(), n: t.double() });
const Untyped = t.struct({ _id: t.integer(), n: t.any() });
const Dated = t.struct({ _id: t.integer(), n: t.timestamp().nullable() });
const TABLE = 'create table copy (_id int primary key, n int)';
const JSON_TABLE = 'create table copy (_id int primary key, n jsonb)';

const textOf = ({ message }: Obstacle) => (typeof message === 'string' ? message : message({ isJob: true } as never));

async function setUp(setup?: string) {
  const table = await withTable(setup);
  const columns = (what: string) =>
    table.sql(
      `select ${what} as it from pg_attribute where attrelid = 'copy'::regclass and attnum > 0 order by attnum`,
    );
  return {
    ...table,
    target: targetOf(table.writerOf())!,
    types: async () => (await columns('format_type(atttypid, atttypmod)')).map(({ it }) => it).join(', '),
    comments: async () => (await columns('col_description(attrelid, attnum)')).map(({ it }) => it),
  };
}

it('widens a followed table, which stays equal to its source and is not taken for an emptied one', async () => {
  const { db, mongo, warnings: markWarnings } = await freshDatabase();
  const { target, writerOf, types, warnings } = await setUp();
  const items = db.collection<any>('items');
  const doubles = [
    0.1 + 0.2,
    1 / 3,
    5,
    -0,
    1e23,
    -8.41e21,
    2 ** 60,
    2 ** 63,
    5e-324,
    1.7e308,
    NaN,
    Infinity,
    -Infinity,
  ];
  const price = Decimal128.fromString('1.5');
  await items.insertMany(
    doubles.map((x, _id) => ({
      ...{ _id, a: 1, b: 2, c: Long.MAX_VALUE, x: new Double(x), xs: [new Double(x), null], price },
      ...{ at: null, name: null, tags: _id ? [] : [null], doc: { n: 1, x: 0.1, at: null, tags: [] } },
    })),
  );
  const Before = t.struct({
    ...{ _id: t.integer(), a: t.integer(), b: t.integer(), c: t.long(), x: t.double() },
    ...{
      xs: t.array(t.double().nullable()),
      price: t.decimal(4, 2),
      at: t.any(),
      name: t.any(),
      tags: t.array(t.any()),
    },
    doc: t.struct({ n: t.integer(), x: t.double(), at: t.any(), tags: t.array(t.any()) }),
  });
  const number = new DataType({ kind: 'decimal' }, { readsDoubles: true });
  const [at, tags] = [t.timestamp().nullable(), t.array(t.string().nullable())];
  const After = t.struct({
    ...{ _id: t.long(), a: t.long(), b: t.double(), c: number, x: number },
    ...{ xs: t.array(number.nullable()), price: t.decimal(8, 3), at, name: t.string().nullable(), tags },
    doc: t.struct({ n: t.double(), x: number, at, tags, more: t.string().optional() }),
    added: t.boolean().optional(),
  });
  const store = new MemoryHWMStore();
  const readerOf = (dfSchema: Schema<any>) =>
    new DBReader({ connection: mongo, source: 'items', dfSchema, hwm: { name: 'items' } });
  const sync = (schema: Schema<any>) =>
    new ChangeStreamStrategy({ store }).run(async () => writerOf().run(await readerOf(schema).run()));
  await sync(Before);

  const pending = await target.pendingFields(Before, After);
  expect(pending.map(({ field }) => field).join(' ')).toBe('_id a b c x xs price at name tags added');
  expect(await Promise.all([target.evolve(Before, After), target.evolve(After, After)])).toEqual([[], []]);
  expect(await target.pendingFields(Before, After)).toEqual([]);
  expect(await types()).toBe(
    'bigint, bigint, double precision, numeric, numeric, numeric[], numeric(8,3), timestamp with time zone, text, text[], jsonb, boolean',
  );
  await items.updateOne({ _id: 0 }, { $set: { b: 2.5, at: new Date(0), tags: ['a'], added: true } });
  await sync(After);
  const found = await verify({ reader: readerOf(After), writer: writerOf(), store });
  expect(found).toMatchObject({ missing: 0, different: 0, extra: 0, pending: 0 });
  expect([...warnings, ...markWarnings].filter((text) => !/has changed|Waiting/.test(text))).toEqual([]);
});

it('gives the id of an empty table its type, and then refuses the older schema', async () => {
  const Empty = t.struct({ _id: t.any(), n: t.any() });
  const Filled = t.struct({ _id: t.objectId(), n: t.string() });
  const { target, write, rows, comments, types } = await setUp();
  await write([], {}, Empty);
  expect(await target.evolve(Empty, Filled)).toEqual([]);
  expect(await comments()).toEqual(['_id', 'n'].map((name) => `tidemark field "${name}"\ntidemark writes plain text`));
  const _id = new ObjectId();
  for (const n of ['a', 'b']) await write([{ _id, n }], {}, Filled);
  expect(await errorOf(write([{ _id, n: 'c' }], {}, Empty))).toMatchObject({ reason: 'columnMismatch' });
  expect(await target.evolve(Empty, Narrow)).toMatchObject([
    { reason: 'columnMismatch' },
    { reason: 'columnMismatch' },
  ]);
  expect(await rows()).toEqual([{ _id: _id.toHexString(), n: 'b' }]);

  await write([], { ifExists: 'overwrite' }, Filled);
  expect(await target.evolve(Empty, Narrow)).toEqual([]);
  expect(await types()).toBe('integer, integer');
  expect(await comments()).toEqual(['tidemark field "_id"', 'tidemark field "n"']);
});

it("keeps a user's types and constraints as far as they hold the new values", async () => {
  const { target, types, write } = await setUp(
    `create table copy (_id int primary key, a numeric not null, b bigint check (b > 0) default 1, c smallint, d varchar(3) not null);
    create index on copy ((b + 1)); create table child (id int references copy)`,
  );
  const same = { c: t.integer(), d: t.string().optional() };
  const From = t.struct({ _id: t.integer(), a: t.integer(), b: t.integer(), ...same });
  const To = t.struct({ _id: t.long(), a: t.double().optional(), b: t.double(), ...same });
  expect(await target.evolve(From, To)).toEqual([]);
  expect(await types()).toBe('bigint, numeric, numeric, smallint, character varying(3)');
  await write([{ _id: 1n, b: 0.5, c: 1, d: 'a' }], {}, To);
  await expect(write([{ _id: 2n, b: 0.5, c: 1 }], {}, To)).rejects.toThrow(/null/i);
});

it('names each obstacle beforehand, and changes the other columns', async () => {
  const { target, sql, types } = await setUp();
  const cases: [setup: string, named: string, from?: Schema<any>, to?: Schema<any>][] = [
    [`${TABLE}; create view totals as select sum(n) from copy`, 'view totals'],
    [`${TABLE}; create rule keep as on delete to copy where old.n > 0 do instead nothing`, 'rule keep'],
    [`${TABLE}; create policy few on copy using (n > 0)`, 'policy few'],
    [`${TABLE}; alter table copy add twice int generated always as (n * 2) stored`, 'column twice'],
    [`${TABLE}; alter table copy add constraint parent foreign key (n) references copy`, 'constraint parent'],
    ['create table copy (_id int, n int) partition by range (n)', 'partition key'],
    ['create domain amount as int; create table copy (_id int, n amount)', 'domain amount'],
    [TABLE, 'did not make it', t.struct({ _id: t.integer() }), Dated],
    [`${JSON_TABLE}; create index inside on copy using gin (n)`, 'index inside', Untyped, Dated],
    [`${JSON_TABLE}; insert into copy values (1, '5')`, 'has values', Untyped, Dated],
  ];
  for (const [setup, named, from = Narrow, wide = Wide] of cases) {
    await sql(`drop schema public cascade; create schema public; ${setup}`);
    const to = t.struct({ _id: t.integer(), n: wide.fields[1].type, added: t.boolean().optional() });
    const before = await types();
    const [{ obstacle }, added] = await target.pendingFields(from, to);
    expect(textOf(obstacle!)).toContain(named);
    expect(added).toEqual({ field: 'added' });
    expect(await types()).toBe(before);
    expect((await target.evolve(from, to)).map(textOf)).toEqual([textOf(obstacle!)]);
    expect(await types()).toBe(`${before}, boolean`);
  }
});

it('reports a refusal that it did not foresee, and finishes once the cause is gone', async () => {
  const { target, sql, types } = await setUp(`${TABLE}; alter table copy add constraint even check (n % 2 = 0)`);
  const To = t.struct({ _id: t.long(), n: t.double() });
  expect(await target.evolve(Narrow, To)).toMatchObject([{ field: 'n', reason: 'changeRefused' }]);
  expect(await types()).toBe('bigint, integer');
  await sql('alter table copy drop constraint even');
  expect(await target.evolve(To, To)).toEqual([]);
  expect(await types()).toBe('bigint, double precision');
});

it('gives a user who does not own the table the statement that mends it', async () => {
  const role = `writer_${randomBytes(6).toString('hex')}`;
  const { uri, sql } = await setUp(`${JSON_TABLE}; create role ${role}; grant all on copy to ${role}`);
  const connection = new Postgres({ uri: `${uri}?options=-c%20role%3D${role}` });
  onTestFinished(() => connection.close());
  const target = targetOf(new DBWriter({ connection, target: 'copy' }))!;
  const [obstacle] = await target.evolve(Untyped, Dated);
  expect(obstacle.reason).toBe('privilegeMissing');
  await sql(/run: (.*)\.$/.exec(textOf(obstacle))![1]);
  expect(await target.pendingFields(Untyped, Dated)).toEqual([]);
});

it('lets readers pass while it waits for its lock, and sees a value that came meanwhile', async () => {
  const { target, uri, rows, warnings } = await setUp(JSON_TABLE);
  const holder = new pg.Client(uri);
  await holder.connect();
  onTestFinished(() => holder.end());
  await holder.query(`begin; insert into copy values (1, '5')`);
  const evolving = target.evolve(Untyped, Dated);
  await vi.waitFor(() => expect(warnings).toHaveLength(1), { timeout: 20_000 });
  expect(await rows()).toEqual([]);
  await holder.query('commit');
  expect(await evolving).toMatchObject([{ reason: 'columnMismatch' }]);
  expect(await rows()).toEqual([{ _id: 1, n: 5 }]);
});

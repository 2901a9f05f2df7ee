import { randomBytes } from 'node:crypto';
import { inspect } from 'node:util';
import { Decimal128 } from 'mongodb';
import { DataFrame, DBWriter, t } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import { targetOf } from '../../../src/targets/target.js';
import { mirrored } from '../../changes/mirror.js';
import { errorOf } from '../../support/reading.js';
import { following, Item, wide, withTable } from './tables.js';

const TABLE = 'create table copy (_id integer primary key, v text)';
const trigger = (event: string, result: string, table = 'copy') => `
  create function keep() returns trigger language plpgsql as 'begin return ${result}; end';
  create trigger keep before ${event} on ${table} for each row execute function keep()`;
const PARTS = `${TABLE} partition by range (_id); create table half partition of copy default partition by range (_id);
  create table part partition of half default`;

/** Repairs every difference between the table and a frame. */
async function repair(writer: DBWriter<any>, frame: DataFrame<any>) {
  const comparer = targetOf(writer)!.comparer!({ followsChanges: false, collation: undefined, signal: undefined });
  const found = [];
  for await (const rows of comparer.compare(frame, {})) found.push(...rows);
  await comparer.repair(frame, found, 'delete');
}

describe('a change that the table swallows', () => {
  it.each([
    ['delete', 'being deleted', `${TABLE}; ${trigger('delete', 'null')}`],
    ['delete', 'being deleted', `${PARTS}; ${trigger('delete', 'null', 'part')}`],
    ['delete', 'being deleted', `${TABLE}; create rule keep as on delete to copy do instead nothing`],
    ['mark', 'being marked', `${TABLE}; ${trigger('update', 'old')}`],
  ] as const)('is named under onDelete %s, and a row that is absent is not', async (onDelete, words, table) => {
    const { items, sync, warnings } = await following({ onDelete }, Item, table);
    await items.insertOne({ _id: 1 });
    await sync();
    await items.insertOne({ _id: 2 });
    await items.deleteOne({ _id: 2 });
    await sync();
    expect(warnings).toEqual([]);
    await items.deleteOne({ _id: 1 });
    expect(await sync()).toMatchObject([{ deleted: 0 }]);
    expect(warnings).toEqual([expect.stringMatching(new RegExp(`${words}.* keep`))]);
  });

  it.each([
    ['refuses the delete', 'for delete using (false)', 'being deleted'],
    ['hides the row', `using (v is null) with check (true)`, 'may hide rows'],
  ])('is named where a policy %s', async (_, policy, words) => {
    const role = `writer_${randomBytes(6).toString('hex')}`;
    const server = new Postgres({ uri: inject('postgresUri') });
    onTestFinished(() =>
      server.use('drop a role', (client) => client.query(`drop role ${role}`)).then(() => server.close()),
    );
    const { items, reader, strategy } = await mirrored({}, { dfSchema: Item });
    const { uri } = await withTable(`${TABLE}; create role ${role} login; grant all on copy to ${role};
      alter table copy enable row level security; create policy everything on copy using (true);
      create policy keep on copy as restrictive ${policy}`);
    const warn = vi.fn();
    const connection = new Postgres({ uri: Object.assign(new URL(uri), { username: role }).href, logger: { warn } });
    onTestFinished(() => connection.close());
    const sync = () => strategy.run(async () => new DBWriter({ connection, target: 'copy' }).run(await reader.run()));
    await items.insertOne({ _id: 1, v: 'a' });
    await sync();
    await items.deleteOne({ _id: 1 });
    await sync();
    expect(warn.mock.calls).toEqual([[expect.stringMatching(new RegExp(`${words}.*the policy keep`))]]);
  });

  it('is named where a trigger keeps the old row', async () => {
    const { write, warnings } = await withTable(
      `${TABLE}; insert into copy values (1, 'a'); ${trigger('update', 'old')}`,
    );
    await write([{ _id: 1, v: 'a' }]);
    expect(warnings).toEqual([]);
    await write([{ _id: 1, v: 'b' }]);
    expect(warnings).toEqual([expect.stringContaining('being written')]);
  });

  it.each([trigger('delete', 'null'), `create rule keep as on delete to copy do instead nothing`])(
    'is named in a repair',
    async (hook) => {
      const { writerOf, warnings } = await withTable(`${TABLE}; insert into copy values (1); ${hook}`);
      await repair(writerOf(), DataFrame.from([], Item));
      expect(warnings).toEqual([expect.stringContaining('being deleted')]);
    },
  );
});

it.each([
  PARTS.replace('table part', 'unlogged table part'),
  `${TABLE}; create unlogged table part () inherits (copy)`,
])('warns of an unlogged partition or child', async (table) => {
  const { items, sync, warnings } = await following({}, Item, table);
  await items.insertOne({ _id: 1 });
  await sync();
  expect(warnings).toEqual([expect.stringContaining('ALTER TABLE public.part SET LOGGED')]);
});

describe('under a publication for all tables', () => {
  const PUBLISHED = 'create publication everything for all tables';

  it('a first write may repeat an id', async () => {
    const { write, sql } = await withTable(PUBLISHED);
    expect(await write([...wide(2000), { _id: 0, v: 'last' }].values())).toMatchObject({ inserted: 2000, updated: 1 });
    expect(await sql('select v from copy where _id = 0')).toEqual([{ v: 'last' }]);
  });

  it('rows without ids are repaired', async () => {
    const { write, writerOf, rows } = await withTable(PUBLISHED);
    const schema = t.struct({ v: t.string() });
    await write([{ v: 'a' }, { v: 'b' }], {}, schema);
    await repair(writerOf(), DataFrame.from([{ v: 'a' }, { v: 'c' }], schema));
    expect(await rows()).toEqual([{ v: 'a' }, { v: 'c' }]);
  });
});

it("shows a refused row's id, and none of its values", async () => {
  const { write, sql } = await withTable(`create type mood as enum ('glad'); create table known (v text primary key)`);
  const tables = [
    `v text constraint short check (length(v) < 3))`,
    'v text, own text not null)',
    `v text unique); insert into copy values (0, 'secret')`,
    'v text references known)',
    'v mood)',
    'v text); create index on copy ((v::integer))',
    'v text) partition by list (v)',
  ];
  for (const table of tables) {
    await sql(`drop table if exists copy; create table copy (_id integer, ${table}; create index on copy (_id)`);
    const error = await errorOf(write([{ _id: 7, v: 'secret' }]));
    expect(error, table).toMatchObject({ id: 7, message: expect.stringContaining('_id 7') });
    expect(inspect(error, { depth: 9, showHidden: true }), table).not.toContain('secret');
  }
});

it.each([
  ['a new table', 4000, undefined],
  ['a primary key', 1500, 'create table copy (_id text primary key)'],
  ['a unique index', 9000, 'create table copy (_id text); create unique index on copy (_id)'],
])('gives a remedy that works for an id that is too long for %s', async (_, size, table) => {
  const { write, sql, warnings } = await withTable(table);
  const given = [
    { _id: 'a', v: 1 },
    { _id: randomBytes(size).toString('hex'), v: 2 },
  ];
  const run = () => write(given, {}, t.struct({ _id: t.string(), v: t.integer() }));
  await sql(/run: (.*)\.$/.exec((await errorOf(run())).message)![1]);
  expect([await run(), await run(), warnings]).toMatchObject([{ inserted: 2 }, { updated: 2 }, []]);
});

it('refuses or replaces an infinite decimal before PostgreSQL 14', async () => {
  const { write, sql, postgres, warnings } = await withTable();
  vi.spyOn(postgres, 'serverVersion', 'get').mockReturnValue(130_020);
  const schema = t.struct({ _id: t.integer(), v: t.array(t.decimal()) });
  const given = [{ _id: 1, v: ['1.5', '-Infinity', 'NaN'].map(Decimal128.fromString) }];
  await expect(write(given, {}, schema)).rejects.toThrow(/at v\[1\].*before version 14.*onUnstorable: "replace"/);
  await write(given, { onUnstorable: 'replace' }, schema);
  expect([await sql('select v::text from copy'), warnings]).toEqual([
    [{ v: '{1.5,NaN,NaN}' }],
    [expect.stringContaining('NaN for')],
  ]);
});

import { randomBytes } from 'node:crypto';
import { Decimal128, ObjectId, UUID } from 'mongodb';
import { ConfigError, DataFrame, DBWriter, t, WriteError, type DataType } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { describe, expect, inject, it, onTestFinished } from 'vitest';
import { targetOf } from '../../../src/targets/target.js';
import { freshPostgres } from '../../support/postgres.js';
import { errorOf, range } from '../../support/reading.js';
import { Item, wide, withTable } from './tables.js';

const TYPES = `create domain positive as integer check (value > 0); create domain cents as numeric(10, 2);
  create domain price as cents; create type mood as enum ('sad', 'glad'); create extension citext;`;
const TIME = new Date('2024-03-01T10:20:30.456Z');
const decimal = Decimal128.fromString;
const schemaOf = (v: DataType) => t.struct({ _id: t.integer(), v: v.optional() });
const statementIn = ({ message }: Error) => /run: (.*)\.$/i.exec(message)![1];

describe('a column of another type', () => {
  it('takes the values that it holds unchanged, by insert and by update', async () => {
    const { write, sql, postgres } = await withTable(TYPES);
    await sql(`alter database ${(await sql('select current_database() as name'))[0].name} set timezone = 'Asia/Tokyo'`);
    await postgres.close();
    const [hex, uuid] = ['0123456789abcdef01234567', '01234567-89ab-cdef-0123-456789abcdef'];
    const cases: [DataType, string, unknown, string][] = [
      [t.integer(), 'bigint', 7, '7'],
      [t.integer(), 'double precision', 2 ** 31 - 1, '2147483647'],
      [t.integer(), 'positive', 7, '7'],
      [t.integer(), 'price', 7, '7'],
      [t.long(), 'integer', -(2n ** 31n), '-2147483648'],
      [t.long(), 'numeric', 2n ** 63n - 1n, '9223372036854775807'],
      [t.double(), 'numeric', 0.1 + 0.2, '0.30000000000000004'],
      [t.float(), 'double precision', 0.5, '0.5'],
      [t.decimal(6, 1), 'price', decimal('12.5'), '12.5'],
      [t.string(), 'varchar(3)', 'äöü', 'äöü'],
      [t.string(), 'mood', 'glad', 'glad'],
      [t.string(), 'citext', 'Tea', 'Tea'],
      [t.string(), 'jsonb', '1', '"1"'],
      [t.objectId(), 'char(24)', new ObjectId(hex), hex],
      [t.uuid(), 'text', new UUID(uuid), uuid],
      [t.timestamp(), 'timestamp(3)', TIME, '2024-03-01 10:20:30.456'],
      [t.day(), 'timestamptz', new Date('2024-03-01'), '2024-03-01 00:00+00'],
      [t.array(t.integer()), 'positive[]', [2, 1], '{2,1}'],
      [t.array(t.string()), 'varchar(3)[]', ['b', 'a'], '{b,a}'],
      [t.array(t.string()), 'mood[]', [], '{}'],
      [t.array(t.string()), 'jsonb', ['a'], '["a"]'],
      [t.array(t.timestamp()), 'timestamp[]', [TIME], '{"2024-03-01 10:20:30.456"}'],
      [t.null(), 'date', null, ''],
    ];
    for (const [type, column, v, text] of cases) {
      await sql(
        `drop table if exists copy; create table copy (_id integer primary key, v ${column}); insert into copy values (1)`,
      );
      await write(
        [
          { _id: 1, v },
          { _id: 2, v },
        ],
        {},
        schemaOf(type),
      );
      await write([{ _id: 1 }, { _id: 2, v }], { operationType: 'update' }, schemaOf(type));
      const equal = await sql(`select from copy where v is not distinct from $1::text::${column}`, [text || null]);
      expect(equal, `${type} in ${column}`).toHaveLength(2);
    }
  });

  it('is refused if it would round or cut, with the statement that mends it', async () => {
    const { write, writerOf, sql } = await withTable(TYPES);
    const cases: [DataType, string, unknown][] = [
      [t.double(), 'real', 0.1],
      [t.double(), 'price', 0.125],
      [t.double(), 'integer', 0.5],
      [t.long(), 'double precision', 1n],
      [t.integer(), 'real', 1],
      [t.integer(), 'numeric(5, -1)', 1],
      [t.decimal(), 'numeric(30, 10)', decimal('1')],
      [t.decimal(6, 3), 'price[]', decimal('1')],
      [t.string(), 'char(5)', 'a'],
      [t.string(), 'name', 'a'],
      [t.timestamp(), 'timestamptz(0)', TIME],
      [t.timestamp(), 'date', TIME],
      [t.array(t.double()), 'real[]', [0.1]],
    ];
    for (const [type, column, v] of cases) {
      await sql(`drop table if exists copy; create table copy (_id integer primary key, v ${column})`);
      const error = await errorOf(write([{ _id: 1, v }], {}, schemaOf(type)));
      expect(error, `${type} in ${column}`).toBeInstanceOf(ConfigError);
      await expect(targetOf(writerOf())!.check(schemaOf(type))).rejects.toThrow(error.message);
      await sql(statementIn(error));
      expect(await write([{ _id: 1, v }], {}, schemaOf(type))).toMatchObject({ inserted: 1 });
    }
  });

  it('refuses the row whose value it is too small for', async () => {
    const { write, sql, rows } = await withTable(TYPES);
    const cases: [DataType, string, unknown][] = [
      [t.string(), 'varchar(3)', 'abc  '],
      [t.array(t.string()), 'varchar(3)[]', ['a', 'abcd']],
      [t.long(), 'integer', 2n ** 31n],
      [t.long(), 'price', 10n ** 8n],
    ];
    for (const [type, column, v] of cases) {
      await sql(`drop table if exists copy; create table copy (_id integer primary key, v ${column})`);
      const given = [{ _id: 1 }, { _id: 2, v }];
      const error = await errorOf(write(given, {}, schemaOf(type)));
      expect([error, await rows()]).toMatchObject([{ code: 'WRITE', id: 2 }, []]);
      await sql(statementIn(error));
      expect(await write(given, {}, schemaOf(type))).toMatchObject({ inserted: 2 });
    }
  });
});

describe("a table's own columns", () => {
  const OWN = `create table copy (_id integer generated always as identity primary key, v text, note text, n serial,
    owner text not null, loud text generated always as (upper(v)) stored);
    insert into copy (v, note, owner) values ('a', 'mine', 'me')`;

  it('stay under update and under replace', async () => {
    const { write, rows } = await withTable(OWN);
    await write([{ _id: 1, v: 'b' }], { operationType: 'update' });
    expect(await rows()).toEqual([{ _id: 1, v: 'b', note: 'mine', n: 1, owner: 'me', loud: 'B' }]);
    await write([{ _id: 1, v: 'c' }]);
    expect(await rows()).toEqual([{ _id: 1, v: 'c', note: 'mine', n: 1, owner: 'me', loud: 'C' }]);
  });

  it('get their defaults in a new row, and are foretold to refuse it without one', async () => {
    const { write, writerOf, sql, rows } = await withTable(OWN);
    await sql(statementIn(await errorOf(targetOf(writerOf())!.check(Item))));
    await write([{ _id: 7, v: 'x' }]);
    expect((await rows())[1]).toEqual({ _id: 7, v: 'x', note: null, n: 2, owner: null, loud: 'X' });
    await expect(write([], {}, t.struct({ loud: t.string() }))).rejects.toThrow('DROP EXPRESSION');
  });
});

describe('a row that the table refuses', () => {
  it.each([
    ['a check', `alter table copy add check (_id <> 1777)`],
    [
      'a foreign key',
      `create table ids as select generate_series(0, 2000) as id except select 1777;
      alter table ids add primary key (id); alter table copy add foreign key (_id) references ids`,
    ],
    ['a unique index', `create unique index on copy ((_id % 1777))`],
    [
      'a trigger',
      `create function no() returns trigger language plpgsql as $$ begin raise 'not this one'; end $$;
      create trigger no after insert on copy for each row when (new._id = 1777) execute function no()`,
    ],
  ])('by %s is named, and the table is as before', async (_, rule) => {
    const { write, rows, columns } = await withTable(
      `create table copy (_id integer primary key); insert into copy values (0); ${rule}`,
    );
    const error = await errorOf(write(wide(2000).values()));
    expect(error).toBeInstanceOf(WriteError);
    expect(error).toMatchObject({ id: 1777, written: 0, message: expect.stringContaining('the row with _id 1777') });
    expect([await rows(), await columns()]).toEqual([[{ _id: 0 }], ['_id']]);
  });

  it('is named if its id is too long for the key of a new table', async () => {
    const { write } = await withTable();
    const long = randomBytes(4000).toString('hex');
    const error = await errorOf(write([{ _id: 'a' }, { _id: long }], {}, t.struct({ _id: t.string() })));
    expect(error).toMatchObject({ code: 'WRITE', id: long });
  });

  it('at the commit is a WriteError too', async () => {
    const { write } = await withTable('create table copy (_id integer primary key, v text unique initially deferred)');
    const error = await errorOf(write(wide(2)));
    expect(error).toMatchObject({ code: 'WRITE', message: expect.stringContaining('copy_v_key') });
  });

  it('without a word gets one', async () => {
    const { write, warnings } = await withTable(`create table copy (_id integer primary key, v text);
      create function no() returns trigger language plpgsql as $$ begin return null; end $$;
      create trigger no before insert on copy for each row when (new._id = 1) execute function no()`);
    expect(await write(wide(3))).toEqual({ rows: 3, inserted: 2, updated: 0, skipped: 1 });
    expect(warnings).toEqual([expect.stringContaining('a trigger, a rule or a policy')]);
  });
});

it('warns where the id column holds different texts equal', async () => {
  const { write, rows, warnings } = await withTable(`${TYPES} create table copy (_id citext primary key)`);
  await write([{ _id: 'a' }, { _id: 'A' }], {}, t.struct({ _id: t.string() }));
  expect([await rows(), warnings]).toEqual([[{ _id: 'A' }], [expect.stringContaining('may have merged')]]);
});

it('finds rows by the index, also where the statistics say that the table is empty', async () => {
  const { write, sql } =
    await withTable(`create table copy (_id integer primary key, v text) with (autovacuum_enabled = off);
    insert into copy values (0); delete from copy; analyze copy; insert into copy select generate_series(0, 2000);
    create table scans (count integer);
    create function note() returns trigger language plpgsql as
      $$ begin insert into scans values (pg_stat_get_xact_numscans('copy'::regclass)); return null; end $$;
    create trigger note after update on copy execute function note()`);
  expect(await write(wide(400))).toMatchObject({ updated: 400 });
  expect(await sql('select * from scans')).toEqual([{ count: 0 }]);
});

it('refuses a view', async () => {
  const { write } = await withTable('create view copy as select 1 as _id');
  await expect(write([{ _id: 1 }])).rejects.toThrow('copy is a view');
});

it('tells a user of each privilege that is lacking, and needs no TEMP', async () => {
  const role = `writer_${randomBytes(6).toString('hex')}`;
  const server = new Postgres({ uri: inject('postgresUri') });
  onTestFinished(() =>
    server.use('drop a role', (client) => client.query(`drop role ${role}`)).then(() => server.close()),
  );
  const { uri, sql } = await freshPostgres();
  const address = new URL(uri);
  await sql(`create role ${role} login; revoke temp on database ${address.pathname.slice(1)} from public;
    revoke create on schema public from public; create table copy (_id integer primary key)`);
  address.username = role;
  const connection = new Postgres({ uri: address.href });
  onTestFinished(() => connection.close());
  const mends = async (target: string, statement: string) => {
    const writer = new DBWriter({ connection, target });
    const error = await errorOf(writer.run(DataFrame.from(wide(2), Item)));
    expect(error).toMatchObject({ code: 'CONFIG', message: expect.stringContaining(statement) });
    await expect(targetOf(writer)!.check(Item)).rejects.toThrow(error.message);
    await sql(statementIn(error));
  };
  await mends('other.made', 'GRANT CREATE ON DATABASE');
  await mends('made', 'GRANT CREATE ON SCHEMA');
  await mends('copy', 'GRANT SELECT, INSERT, UPDATE');
  await mends('copy', 'ADD COLUMN "v" text');
  await sql('alter table copy enable row level security; create policy low on copy using (_id < 5)');
  for (const target of ['other.made', 'made', 'copy']) {
    const writer = new DBWriter({ connection, target });
    await writer.run(DataFrame.from(wide(2), Item));
    expect(await writer.run(DataFrame.from(wide(3), Item))).toMatchObject({ inserted: 1, updated: 2 });
  }
  const large = () => new DBWriter({ connection, target: 'made' }).run(DataFrame.from(wide(3000), Item));
  await large();
  expect(await large()).toMatchObject({ updated: 3000 });
  const beyond = DataFrame.from(
    range(6).map((_id) => ({ _id })),
    Item,
  );
  await expect(new DBWriter({ connection, target: 'copy' }).run(beyond)).rejects.toMatchObject({ id: 5 });
});

it.each([
  ['keeps an update out', 'keep_out', 1],
  ['only skips equal rows', 'suppress_redundant_updates_trigger', 0],
])('warns where a trigger %s, or does not', async (_, trigger, count) => {
  const { write, warnings } = await withTable(`create table copy (_id integer primary key, v text);
    insert into copy values (1, 'a'), (2, 'a');
    create function keep_out() returns trigger language plpgsql as 'begin return null; end';
    create trigger own before update on copy for each row execute function ${trigger}()`);
  await write([
    { _id: 1, v: 'a' },
    { _id: 2, v: 'b' },
  ]);
  expect(warnings).toEqual(Array(count).fill(expect.stringContaining('a trigger')));
});

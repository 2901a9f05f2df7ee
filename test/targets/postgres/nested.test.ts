import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { DataFrame, DBWriter, t, type Schema } from 'tidemark';
import { Postgres, type PostgresWriteOptions } from 'tidemark/postgres';
import { expect, it, onTestFinished, vi } from 'vitest';
import { DataType } from '../../../src/schema/data-type.js';
import { targetOf } from '../../../src/targets/target.js';
import { range } from '../../support/reading.js';
import { following, withTable } from './tables.js';

const Line = t.struct({ sku: t.string(), parts: t.array(t.struct({ n: t.integer() }).nullable()).optional() });
const Sale = t.struct({
  _id: t.integer(),
  shipTo: t
    .struct({ city: t.string(), geo: t.struct({ lat: t.double() }).optional() })
    .nullable()
    .optional(),
  tags: t.array(t.string()).optional(),
  items: t.array(Line).nullable().optional(),
});
const TABLES = { nested: 'tables' } as const;
const sale = (_id: number, ...skus: string[]) => ({ _id, items: skus.map((sku) => ({ sku })) });

function lookingAt(sql: (text: string) => Promise<any[]>) {
  const values = async (table: string) => (await sql(`select * from ${table} t order by t`)).map(Object.values);
  return { values, items: async () => (await values('copy__items')).map((row) => row.join(':')) };
}

async function setUp(setup?: string) {
  const table = await withTable(setup);
  const write = (rows: any[], options: PostgresWriteOptions = {}, schema: Schema<any> = Sale) =>
    table.write(rows, { ...TABLES, ...options }, schema);
  return { ...table, ...lookingAt(table.sql), write };
}

it('gives each field of a struct a column, and each array of structs a table', async () => {
  const { write, sql, rows, values, warnings, writerOf } = await setUp();
  const sales = [
    {
      _id: 1,
      shipTo: { city: 'Oslo', geo: { lat: 60 } },
      tags: ['a'],
      items: [{ sku: 'x' }, { sku: 'y', parts: [{ n: 7 }, null] }],
    },
    { _id: 2, shipTo: null, items: null },
    { _id: 3, shipTo: { city: 'Rome' }, items: [{ sku: 'z', parts: [{ n: 8 }] }] },
  ];
  expect(await write(sales, { names: 'snake_case' })).toMatchObject({ rows: 3, inserted: 3 });
  expect(await rows()).toEqual([
    { _id: 1, ship_to__city: 'Oslo', ship_to__geo__lat: 60, tags: ['a'] },
    { _id: 2, ship_to__city: null, ship_to__geo__lat: null, tags: null },
    { _id: 3, ship_to__city: 'Rome', ship_to__geo__lat: null, tags: null },
  ]);
  expect(await values('copy__items')).toEqual([
    [1, 0, 'x'],
    [1, 1, 'y'],
    [3, 0, 'z'],
  ]);
  expect(await values('copy__items__parts')).toEqual([
    [1, 1, 0, 7],
    [1, 1, 1, null],
    [3, 0, 0, 8],
  ]);
  expect(
    await sql(
      `select pg_get_constraintdef(oid) as key from pg_constraint where conrelid = 'copy__items__parts'::regclass`,
    ),
  ).toEqual([{ key: 'PRIMARY KEY (_parent_id, _index, _index_2)' }]);
  await writerOf({ nested: 'columns' }, 'flat').run(DataFrame.from(sales as any[], Sale));
  expect((await values('flat'))[2]).toEqual([3, 'Rome', null, null, sales[2].items]);
  expect(warnings).toEqual([]);
});

it('keeps the children of the last row of each id, however the rows are written', async () => {
  const { write, sql, items } = await setUp();
  const filler = (sku: string) =>
    range(3000, 10).map((id) => ({ ...sale(id, sku.repeat(400)), tags: [sku.repeat(400)] }));
  const few = async () => (await items()).filter((row) => row.length < 20);
  // The second 1 is in a later chunk of a table that has no key yet.
  const frame = [sale(1, 'a', 'b'), sale(2, 'c'), ...filler('f'), sale(1, 'd')];
  expect(await write(frame)).toMatchObject({ updated: 1 });
  expect(await few()).toEqual(['1:0:d', '2:0:c']);
  await write([sale(2), ...filler('g')]);
  expect(await sql(`select left(sku, 1), count(*)::int from copy__items group by 1 order by 1`)).toEqual([
    { left: 'd', count: 1 },
    { left: 'g', count: 3000 },
  ]);
  await write([sale(1, 'a', 'b'), sale(2, 'c'), sale(2, 'd', 'e'), sale(2, 'f')], { ifExists: 'overwrite' });
  expect(await items()).toEqual(['1:0:a', '1:1:b', '2:0:f']);
  await write([{ _id: 1 }, sale(2, 'g'), { _id: 2 }, sale(3, 'h')], { operationType: 'update', upsertDocument: false });
  expect(await items()).toEqual(['1:0:a', '1:1:b', '2:0:g']);
  await sql('delete from copy where _id = 1');
  await write([sale(1, 'i')], { operationType: 'insert' });
  expect(await items()).toEqual(['1:0:i', '2:0:g']);
  await sql('alter table copy rename to backup');
  await expect(write([sale(4, 'j')])).rejects.toMatchObject({ reason: 'childrenLeft' });
  await sql('alter table copy__items rename to backup__items');
  await write([sale(4, 'j'), sale(4, 'k')]);
  expect(await items()).toEqual(['4:0:k']);
  expect(await sql('select sku from backup join backup__items on _parent_id = _id order by 1')).toEqual([
    { sku: 'g' },
    { sku: 'i' },
  ]);
});

it.each([
  ['delete', ['2:0:d']],
  ['mark', ['1:0:a', '2:0:d']],
  ['ignore', ['1:0:a', '2:0:d']],
] as const)('lets children go or stay with their parent under onDelete %s', async (onDelete, left) => {
  const { items: source, sync, sql } = await following({ ...TABLES, onDelete }, Sale);
  await source.insertMany([sale(1, 'a'), sale(2, 'b', 'c')] as any[]);
  await sync();
  await source.deleteOne({ _id: 1 } as any);
  await source.replaceOne({ _id: 2 } as any, sale(2, 'd'));
  await sync();
  expect(await lookingAt(sql).items()).toEqual(left);
});

it('follows a parent that waits for a unique value or is kept out, and empties a former child', async () => {
  const { write, sql, items } = await setUp();
  const at = (city: string, row: object) => ({ ...row, shipTo: { city } });
  await write([at('a', sale(1, 'a')), at('b', sale(2, 'b'))]);
  await sql(`create unique index on copy ("shipTo__city");
    create function skip() returns trigger language plpgsql as 'begin return null; end';
    create trigger skip before insert on copy for each row when (new._id = 3) execute function skip()`);
  await write([at('b', sale(1, 'c')), at('a', sale(2, 'd')), sale(3, 'e')]);
  expect(await items()).toEqual(['1:0:c', '2:0:d']);
  await write([{ _id: 1 }], {}, t.struct({ _id: t.integer() }));
  expect(await items()).toEqual(['2:0:d']);
});

it('names the document of a child row that is refused, and changes no table', async () => {
  const { write, sql, items, rows } = await setUp();
  await write([sale(1, 'a')]);
  await sql(`alter table copy__items alter sku type varchar(3), add check (sku <> 'bad')`);
  for (const [sku, words] of [
    ['bad', 'check'],
    ['\0', 'items[1].sku'],
    ['long', 'does not fit'],
  ]) {
    const failure = { id: 2, message: expect.stringContaining(words) };
    await expect(write([sale(1, 'b'), sale(2, 'c', sku), sale(3)])).rejects.toMatchObject(failure);
  }
  expect([await items(), (await rows()).length]).toEqual([['1:0:a'], 1]);
});

it('refuses rows without an id and names that are taken, and keeps odd names apart', async () => {
  const { write, sql, writerOf, values, warnings } = await setUp('create table copy__items (mine int)');
  await expect(write([], {}, t.struct({ items: t.array(Line) }))).rejects.toMatchObject({ reason: 'parentIdMissing' });
  await expect(targetOf(writerOf(TABLES))!.check(Sale)).rejects.toMatchObject({ reason: 'tableTaken' });
  const taken = await write([sale(1, 'a')]).catch((error) => error);
  expect(await sql(`select from pg_tables where tablename = 'copy'`)).toEqual([]);
  await sql(/run: (.*)\.$/.exec(taken.message)![1]);
  await write([sale(1, 'a')]);
  await expect(writerOf({}, 'copy__items').run(DataFrame.from([], Sale))).rejects.toMatchObject({
    reason: 'tableTaken',
  });

  const text = t.string();
  const list = t.array(t.struct({ _index: text }));
  const long = 'l'.repeat(70);
  const Odd = t.struct({ _id: t.struct({ k: text }), a: t.struct({ b: text }), 'a.b': text, a__b: text, [long]: list });
  const row = { _id: { k: 'k' }, a: { b: '1' }, 'a.b': '2', a__b: '3', [long]: [{ _index: '4' }] };
  for (let run = 0; run < 2; run++) await writerOf(TABLES, 'odd').run(DataFrame.from([row as any], Odd));
  const [{ tablename }] = await sql(`select tablename from pg_tables where tablename like 'odd_%'`);
  expect([await values('odd'), await values(tablename)]).toEqual([
    [['{"k": "k"}', '1', '2', '3']],
    [['{"k": "k"}', 0, '4']],
  ]);
  expect(warnings).toHaveLength(3);
});

it('names a change of nested or names, with a remedy that works', async () => {
  const { write, sql, warnings, values } = await setUp();
  const sales = [{ ...sale(1, 'a'), shipTo: { city: 'Oslo' } }];
  const modes = ['json', 'columns', 'tables'] as const;
  for (const made of modes) {
    await write(sales, { nested: made });
    const errors = [];
    for (const nested of modes.filter((mode) => mode !== made))
      errors.push(await write(sales, { nested }).catch((error) => error));
    expect(errors.map(({ reason }) => reason)).toEqual(['nestedChanged', 'nestedChanged']);
    await sql(/run (DROP .*), and reset/.exec(errors[0].message)![1]);
  }
  const Camel = t.struct({ _id: t.integer(), lineItems: t.array(t.struct({ unitPrice: t.integer() })) });
  const put = (names: 'keep' | 'snake_case') => write([{ _id: 1, lineItems: [{ unitPrice: 2 }] }], { names }, Camel);
  await put('keep');
  await put('snake_case');
  await sql(/run: (.*)\.$/.exec(warnings[0])![1]);
  await put('snake_case');
  expect([await values('(select unit_price from copy__line_items)'), warnings.length]).toEqual([[[2]], 1]);
});

it('evolves columns and children, and warns of a child that has gone', async () => {
  const { write, writerOf, sql, rows, values, warnings } = await setUp();
  const unseen = new DataType({ kind: 'any' }, { isPlaceholder: true });
  const schemaOf = (n: DataType, to: DataType, notes: DataType) =>
    t.struct({ _id: t.integer(), items: t.array(t.struct({ n })), to, notes: t.array(notes) });
  const one = t.struct({ v: t.string() });
  const [from, to] = [schemaOf(t.integer(), unseen, unseen), schemaOf(t.double(), one.nullable(), one)];
  await write([{ _id: 1, items: [{ n: 1 }], to: null, notes: [] }], {}, from);
  const target = targetOf(writerOf(TABLES))!;
  await sql('create view totals as select n from copy__items');
  expect(await target.evolve(from, to)).toMatchObject([{ field: 'items', reason: 'columnInUse' }]);
  await sql('drop view totals');
  expect([await target.evolve(from, to), await target.pendingFields(from, to)]).toEqual([[], []]);
  const row = { _id: 2, items: [{ n: 0.5 }], to: { v: 'a' }, notes: [{ v: 'b' }] };
  await write([row], {}, to);
  expect(await rows()).toEqual([
    { _id: 1, to__v: null },
    { _id: 2, to__v: 'a' },
  ]);
  expect([await values('copy__items'), await values('copy__notes'), warnings]).toEqual([
    [
      [1, 0, 1],
      [2, 0, 0.5],
    ],
    [[2, 0, 'b']],
    [],
  ]);
  await sql('drop table copy__items');
  await write([row], {}, to);
  expect(warnings).toEqual([expect.stringContaining('no children in copy__items')]);
});

it('leaves no orphan when another writer deletes the parent meanwhile', async () => {
  const { write, uri, sql, items } = await setUp();
  const Bare = t.struct({ _id: t.integer(), items: t.array(Line) });
  await write([sale(1)], {}, Bare);
  const other = new pg.Client(uri);
  await other.connect();
  await other.query('begin; delete from copy');
  const writing = write([sale(1, 'a')], { upsertDocument: false }, Bare);
  const waiters = `select from pg_stat_activity where datname = current_database() and wait_event_type = 'Lock'`;
  await vi.waitFor(async () => expect(await sql(waiters)).toHaveLength(1), 20_000);
  await other.query('commit').finally(() => other.end());
  await writing;
  expect(await items()).toEqual([]);
});

it('writes published children, and names a privilege that one lacks', async () => {
  const { write, uri, sql, items } = await setUp('create publication everything for all tables');
  await write([sale(1, 'a', 'b'), sale(1, 'c')]);
  const role = `writer_${randomBytes(6).toString('hex')}`;
  await sql(`create role ${role} login; grant all on copy, copy__items__parts to ${role}`);
  const connection = new Postgres({ uri: Object.assign(new URL(uri), { username: role }).href });
  onTestFinished(() => connection.close());
  const run = () =>
    new DBWriter({ connection, target: 'copy', options: TABLES }).run(DataFrame.from([sale(2, 'd')], Sale));
  try {
    await sql(/run: (.*)\.$/.exec((await run().catch((error) => error)).message)![1]);
    await run();
    expect(await items()).toEqual(['1:0:c', '2:0:d']);
  } finally {
    await sql(`drop owned by ${role}; drop role ${role}`);
  }
});

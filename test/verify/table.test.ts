import { Binary, Decimal128, Double, Long, ObjectId, UUID, type Document } from 'mongodb';
import pg from 'pg';
import { ChangeStreamStrategy, ConfigError, DataFrame, DBReader, DBWriter, t, verify, type Schema } from 'tidemark';
import { Postgres, PostgresHWMStore, type PostgresWriteOptions } from 'tidemark/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findPgBouncer, startPgBouncer } from '../../servers/pgbouncer.js';
import { serializeValue } from '../../src/bson/serialize.js';
import { keyAt } from '../../src/bson/ids.js';
import type { Difference, RowName } from '../../src/targets/comparison.js';
import { targetOf } from '../../src/targets/target.js';
import { freshDatabase } from '../support/database.js';
import { EveryType, everyTypeRows } from '../support/every-type.js';
import { freshPostgres } from '../support/postgres.js';
import { errorOf, range } from '../support/reading.js';
import { shortenDelays } from './short-delays.js';

shortenDelays();

const decimal = (text: string) => Decimal128.fromString(text);
const Item = t.struct({ _id: t.integer(), v: t.string().nullable() });
const items = (count: number) => range(count).map((_id) => ({ _id, v: 'a' }));

/** Rows of our own against the table `copy`, by way of the comparer, which sees no second read. */
function comparing(connection: Postgres, schema: Schema<any>, options: PostgresWriteOptions = {}, target = 'copy') {
  const writer = new DBWriter({ connection, target, options });
  const comparer = targetOf(writer)!.comparer!({ followsChanges: false, collation: undefined, signal: undefined });
  const frame = (rows: unknown[]) => DataFrame.from(rows, schema);
  const compare = async (rows: unknown[], only?: RowName[]) => {
    const found: Difference[] = [];
    for await (const some of comparer.compare(frame(rows), { only })) found.push(...some);
    return found.sort((a, b) => a.key.localeCompare(b.key, 'en', { numeric: true }));
  };
  /** Gives what was wrong, after showing that a second look agrees and that mending leaves nothing. */
  const mended = async (rows: unknown[]) => {
    const found = await compare(rows);
    expect(await compare(rows, found)).toEqual(found);
    await comparer.repair(frame(rows), found, 'delete');
    expect(await compare(rows)).toEqual([]);
    return found.map(({ id, kind, paths }) => [id, kind, ...paths]);
  };
  return { comparer, frame, compare, mended, write: (rows: unknown[]) => writer.run(frame(rows)) };
}

async function withSource(documents: Document[]) {
  const [source, target] = await Promise.all([freshDatabase(), freshPostgres()]);
  await source.db.collection('orders').insertMany(documents);
  return { ...target, mongo: source.mongo, orders: source.db.collection<any>('orders') };
}

describe('verify of a table', () => {
  it('finds and repairs the least damage, and names it as the frame does', async () => {
    const Order = t.struct({
      _id: t.integer(),
      createdAt: t.timestamp(),
      total: t.decimal(),
      note: t.string().nullable(),
      tags: t.array(t.string()),
      lineItems: t.array(t.struct({ qty: t.long() })),
      xmin: t.any(),
      _rescued: t.rescued(),
    });
    const order = {
      createdAt: new Date(0),
      total: decimal('1.50'),
      note: '',
      tags: ['a', 'b'],
      xmin: { at: new Date(0) },
    };
    const lineItems = [1n, 2n, 2n ** 60n].map((qty) => ({ qty }));
    const { mongo, postgres, sql } = await withSource([
      ...range(12).map((_id) => ({ _id, ...order, lineItems })),
      { _id: 12, ...order, lineItems, note: 'a\0', surprise: 1 },
    ]);
    const reader = new DBReader({ connection: mongo, source: 'orders', dfSchema: Order });
    const options = { names: 'snake_case', onUnstorable: 'replace' } as const;
    const writer = new DBWriter({ connection: postgres, target: 'copy', options });
    await writer.run(await reader.run());
    await sql(`alter table copy add own text default 'new'; update copy set own = 'mine'`);
    expect(await verify({ reader, writer })).toMatchObject({ missing: 0, different: 0, extra: 0 });

    const [{ name: xmin }] = await sql(`select attname as name from pg_attribute where attname ~ '^xmin_'`);
    const damages = [
      [`created_at = created_at + interval '1 microsecond'`, 'createdAt'],
      ['total = 1.5', 'total'],
      ['note = null', 'note'],
      [`tags = '{b,a}'`, 'tags[0]', 'tags[1]'],
      [`tags = '[0:1]={a,b}'`, 'tags'],
      [`line_items = jsonb_set(line_items, '{2,qty}', '${2n ** 60n + 1n}')`, 'lineItems[2].qty'],
      ['line_items = line_items - 2', 'lineItems[2]'],
      [`${xmin} = '{"at": {"$date": "1970-01-01T00:00:00.001Z"}, "a b": null}'`, 'xmin["a b"]', 'xmin.at'],
      [`_rescued = 'null'`, '_rescued'],
    ];
    await sql(damages.map(([change], id) => `update copy set ${change} where _id = ${id}`).join(';'));
    await sql('update copy set _id = 99 where _id = 9');
    const result = await verify({ reader, writer, repair: true, deleteExtra: true });
    expect(result).toMatchObject({ missing: 0, different: 0, extra: 0, repaired: 11 });
    const examples = result.examples.map(({ id, kind, paths }) => [id, kind, ...paths.toSorted()]);
    expect(examples.sort(([a], [b]) => Number(a) - Number(b))).toEqual([
      ...damages.map(([, ...paths], id) => [id, 'different', ...paths.sort()]),
      [9, 'missing'],
      [99, 'extra'],
    ]);
    expect(await verify({ reader, writer })).toMatchObject({ missing: 0, different: 0, extra: 0 });
    expect(await sql(`select _id from copy where own <> 'mine'`)).toEqual([{ _id: 9 }]);
  });

  it.each(['replace', 'update'] as const)(
    'deletes the twin of a row only with deleteExtra, under %s',
    async (operationType) => {
      const { mongo, postgres, sql } = await withSource(items(3));
      await sql(`create table copy (_id integer, v text);
      insert into copy values (0, 'a'), (0, 'a'), (1, 'b'), (1, 'a'), (2, 'b'), (2, 'c')`);
      const reader = new DBReader({ connection: mongo, source: 'orders', dfSchema: Item });
      const writer = new DBWriter({ connection: postgres, target: 'copy', options: { operationType } });
      expect(await verify({ reader, writer, repair: true })).toMatchObject({ different: 0, extra: 3, repaired: 0 });
      expect(await sql('select from copy')).toHaveLength(6);
      expect(await verify({ reader, writer, repair: true, deleteExtra: true })).toMatchObject({
        extra: 0,
        repaired: 3,
      });
      expect(await sql('select * from copy order by 1')).toEqual(items(3));
    },
  );

  it('takes a marked row for absent, and marks an extra one', async () => {
    const { mongo, postgres, sql, orders } = await withSource(items(3));
    const reader = new DBReader({ connection: mongo, source: 'orders', dfSchema: Item, hwm: { name: 'orders' } });
    const writer = new DBWriter({ connection: postgres, target: 'copy', options: { onDelete: 'mark' } });
    await orders.deleteOne({ _id: 0 });
    const store = new PostgresHWMStore({ connection: postgres });
    await new ChangeStreamStrategy({ store }).run(async () => writer.run(await reader.run()));
    await sql(
      `insert into copy values (0, 'a', now()), (7, 'a', null); update copy set "_deletedAt" = now() where _id = 1`,
    );
    const result = await verify({ reader, writer, store, repair: true });
    expect(result).toMatchObject({ missing: 0, different: 0, extra: 0, pending: 0, repaired: 2 });
    expect(result.examples.map(({ id, kind }) => `${id} ${kind}`).sort()).toEqual(['1 missing', '7 extra']);
    expect(await sql('select _id from copy where "_deletedAt" is not null order by 1')).toEqual([
      { _id: 0 },
      { _id: 7 },
    ]);
  });

  it('refuses where a policy may hide rows, or a privilege is lacking, and gives the remedy', async () => {
    const { postgres, sql, uri } = await freshPostgres();
    const role = new URL(uri).pathname.slice(1);
    await comparing(postgres, Item).write(items(2));
    await sql(`create user ${role}; revoke temp on database ${role} from public;
      alter table copy enable row level security; create policy few on copy using (_id = 0)`);
    const connection = new Postgres({ uri: uri.replace('postgres@', `${role}@`) });
    onTestFinished(() => connection.close());
    const { compare } = comparing(connection, Item);
    for (const remedy of [/GRANT SELECT.*(?=\.$)/, /CREATE POLICY.*(?=\.$)/, /GRANT TEMPORARY.*(?=\.$)/]) {
      const error = await errorOf(compare(items(1)));
      expect(error).toBeInstanceOf(ConfigError);
      await sql(remedy.exec(error.message)![0]);
    }
    expect(await compare(items(1))).toMatchObject([{ id: 1, kind: 'extra' }]);
  });
});

describe('the comparer of a table', () => {
  it('raises no alarm for any type, nor for columns of other types, which it compares exactly', async () => {
    const { postgres, sql } = await freshPostgres();
    const every = comparing(postgres, EveryType);
    await every.write(everyTypeRows);
    expect(await every.compare(everyTypeRows)).toEqual([]);

    await sql(`create extension citext; create type mood as enum ('up'); create domain small as int2 check (value < 9);
      create collation folding (provider = icu, locale = 'und-u-ks-level2', deterministic = false);
      create table wide (_id citext primary key, a citext, b text collate folding, c varchar(2), d mood, e small, f numeric(12,4),
        g numeric, h timestamp(3), i timestamptz, j json, k jsonb, l numeric(8,3)[], m char(36), n float8)`);
    const [text, money] = [t.string(), t.decimal(6, 2)];
    const Wide = t.struct({
      ...{ _id: text, a: text, b: text, c: text, d: text, e: t.long(), f: money, g: t.double(), h: t.timestamp() },
      ...{ i: t.day(), j: t.map(t.integer()), k: text, l: t.array(money), m: t.uuid(), n: t.float() },
    });
    const row = {
      ...{ _id: 'x', a: 'a', b: 'b', c: 'c', d: 'up', e: 1n, f: decimal('1.50'), g: 0.1 + 0.2, h: new Date(1) },
      ...{ i: new Date(0), j: { z: 1, a: 2 }, k: 'k', l: [decimal('1.50')], m: new UUID(), n: 0.5 },
    };
    const { write, compare, mended } = comparing(postgres, Wide, {}, 'wide');
    await write([row]);
    expect(await compare([row])).toEqual([]);
    const unfit = { ...row, c: 'c  ', d: 'down', e: 2n ** 40n };
    expect(await compare([unfit])).toMatchObject([{ paths: ['c', 'd', 'e'] }]);
    await sql(`update wide set a = 'A', b = 'B', f = 1.5001, g = 0.3, h = h + '1 ms', i = i + '1 ms', l = '{1.501}'`);
    expect(await mended([row])).toEqual([['x', 'different', 'a', 'b', 'f', 'g', 'h', 'i', 'l[0]']]);
    await sql(`update wide set _id = 'X'`);
    expect(await mended([row])).toEqual([
      ['x', 'missing'],
      ['X', 'extra'],
    ]);
  });

  it('gives back the id of each type, with one key whichever side has the row', async () => {
    const { postgres, sql } = await freshPostgres();
    const ids = [
      [t.objectId(), new ObjectId()],
      [t.string(), '"\\ é'],
      [t.long(), Long.MAX_VALUE],
      [t.double(), new Double(0.1 + 0.2)],
      [t.decimal(), decimal('1.50')],
      [t.timestamp(), new Date(-1)],
      [t.day(), new Date(0)],
      [t.uuid(), new UUID()],
      [t.boolean(), true],
      [t.binary(), new Binary(Buffer.from([0, 255]))],
      [t.any(), { b: new ObjectId(), a: [1.5, Long.MAX_VALUE] }],
    ] as const;
    for (const [i, [type, _id]] of ids.entries()) {
      const { comparer, compare, frame } = comparing(postgres, t.struct({ _id: type }), {}, `copy${i}`);
      const [missing] = await compare([{ _id }]);
      expect(await sql(`select to_regclass('copy${i}') as made`)).toEqual([{ made: null }]);
      const sent = serializeValue(_id);
      expect(missing.idKey).toBe(keyAt(sent.input, sent));
      await comparer.repair(frame([{ _id }]), [missing], 'delete');
      expect(await compare([], [missing])).toEqual([{ ...missing, kind: 'extra' }]);
    }
    await sql(`insert into copy10 values ('1.0'), ('no JSON')`);
    const { compare, mended } = comparing(postgres, t.struct({ _id: t.any() }), {}, 'copy10');
    expect((await compare([{ _id: ids[10][1] }])).map(({ idKey }) => idKey)).toEqual([undefined, undefined]);
    expect(await mended([{ _id: ids[10][1] }])).toEqual([
      ['1.0', 'extra'],
      ['no JSON', 'extra'],
    ]);
  });

  it('follows the rules of replace, update and other id fields, and sees a missing column', async () => {
    const { postgres, sql } = await freshPostgres();
    const Sale = t.struct({ _id: t.integer(), shop: t.string(), n: t.integer(), v: t.string().nullable().optional() });
    const sale = { _id: 1, shop: 'a', n: 1 };
    const by = (options: PostgresWriteOptions, schema: Schema<any> = Sale) =>
      comparing(postgres, schema, { idFieldList: 'shop,n', ...options });
    const id = { shop: 'a', n: 1 };
    await by({}).write([{ ...sale, v: 'old' }]);
    expect(await by({ operationType: 'update' }).compare([{ ...sale, _id: 2 }])).toEqual([]);
    expect(
      await by({ upsertDocument: false }).compare([
        { ...sale, v: 'old' },
        { ...sale, n: 2 },
      ]),
    ).toEqual([]);
    expect(await by({ operationType: 'update' }).mended([{ ...sale, v: null }])).toEqual([[id, 'different', 'v']]);
    expect(await by({ ifExists: 'overwrite' }).mended([{ ...sale, _id: 2 }])).toEqual([[id, 'different', '_id']]);
    await sql(`update copy set v = 'old'`);
    expect(await by({}, t.struct({ shop: t.string(), n: t.integer() })).mended([id])).toEqual([
      [id, 'different', '_id', 'v'],
    ]);
    await sql(`update copy set v = 'new'`);
    const blending = by({ operationType: 'update' });
    expect(await blending.compare([{ ...sale, v: 'new' }, sale])).toEqual([]);
    expect(await blending.mended([{ ...sale, v: 'newer' }, sale])).toEqual([[id, 'different', 'v']]);
    await sql('alter table copy drop v');
    expect(await by({}).compare([sale])).toEqual([]);
    expect(await by({}).mended([{ ...sale, v: '' }])).toEqual([[id, 'different', 'v']]);
  });

  it('counts rows whose ids are repeated, null or absent, in partitions without a key', async () => {
    const { postgres, sql, warnings } = await freshPostgres();
    await sql(`create table copy (_id integer, v text) partition by list (v);
      create table a partition of copy for values in ('a'); create table rest partition of copy default;
      insert into copy values (0, 'a'), (1, 'a'), (1, 'a'), (2, 'a'), (2, 'b'), (null, 'b'), (3, 'b')`);
    const replacing = comparing(postgres, Item);
    expect(await replacing.mended(items(3))).toEqual([
      [1, 'extra'],
      [2, 'extra'],
      [3, 'extra'],
      [null, 'extra'],
    ]);
    const repeats = [...items(3), { _id: 0, v: 'b' }];
    expect(await replacing.compare(repeats)).toEqual([]);
    expect(warnings.at(-1)).toContain('the source repeats 1 id,');
    const others = [0, 0, 5, 5].map((_id, i) => ({ _id, v: `${i}` }));
    expect(await replacing.mended([...items(3).slice(1), ...others])).toEqual([
      [0, 'different', 'v'],
      [5, 'missing'],
    ]);
    await sql(`delete from copy where _id = 5; update copy set v = 'a'`);
    const inserting = comparing(postgres, Item, { operationType: 'insert' });
    expect(await inserting.mended(repeats)).toEqual([[0, 'missing']]);
    // Earlier versions of a row stay, unless extra rows may go.
    await sql(`insert into copy values (1, 'earlier'); update copy set v = 'wrong' where _id = 2`);
    await inserting.comparer.repair(inserting.frame(repeats), await inserting.compare(repeats), 'ignore');
    expect(await inserting.mended(repeats)).toEqual([[1, 'extra']]);

    const { mended } = comparing(postgres, t.struct({ v: t.string().nullable() }));
    const found = await mended(['a', 'b', 'b', 'b', '', null].map((v) => ({ v })));
    expect(found.map(([, kind]) => kind).sort()).toEqual([...Array(2).fill('extra'), ...Array(4).fill('missing')]);
  });

  it('touches no row but those that it is given', async () => {
    const { postgres, sql } = await freshPostgres();
    const { write, compare, comparer, frame } = comparing(postgres, Item);
    await write(items(4));
    await sql(`update copy set v = 'b', _id = _id + 2 * (_id / 2)`);
    const found = await compare(items(4));
    await comparer.repair(
      frame(items(4)),
      found.filter((_, i) => i % 2 === 0),
      'delete',
    );
    await comparer.repair(frame(items(4)), found.slice(5), 'ignore');
    expect((await compare(items(4))).map(({ id, kind }) => [id, kind])).toEqual([
      [1, 'different'],
      [3, 'missing'],
      [5, 'extra'],
    ]);
  });

  it('lets its caller mend between batches, on one connection behind PgBouncer', async ({ skip }) => {
    const program = await findPgBouncer().catch(() => skip('PgBouncer is not at hand'));
    const { uri } = await freshPostgres();
    const bouncer = await startPgBouncer(program, Number(new URL(uri).port), { postgres: 'secret' });
    onTestFinished(bouncer.stop);
    const connectionString = Object.assign(new URL(uri), { port: bouncer.port, password: 'secret' }).href;
    const pool = new pg.Pool({ connectionString, max: 1 });
    onTestFinished(() => pool.end());
    const { comparer, frame, compare } = comparing(new Postgres({ pool }), Item);
    const rows = items(6000);
    let batches = 0;
    for await (const some of comparer.compare(frame(rows), {})) {
      await comparer.repair(frame(rows), some, 'delete');
      batches++;
    }
    expect([batches, await compare(rows)]).toEqual([2, []]);
  });
});

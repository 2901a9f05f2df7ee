import { DBReader, t, verify } from 'tidemark';
import { describe, expect, it } from 'vitest';
import { isTransient } from '../../../src/support/transient.js';
import { mirrored } from '../../changes/mirror.js';
import { errorOf, range } from '../../support/reading.js';
import { following, Item, withTable } from './tables.js';

const UNIQUE = 'create table copy (_id integer primary key, v text constraint one_v unique)';
const rowsOf = (...values: string[]) => values.map((v, _id) => ({ _id, v }));

describe('rows that pass a unique value on', () => {
  it('rotate under any kind of index, and keep their own columns and their children', async () => {
    const { write, sql, warnings } = await withTable('create extension citext');
    const tables = [
      'v text unique)',
      `v varchar(20) not null unique check (v like '%@%'))`,
      `v text not null unique check (v ~ '^a@[0-9]{9}$'))`,
      'v citext not null unique)',
      'v text not null unique deferrable)',
      'v text not null unique initially deferred)',
      'v text not null); create unique index on copy (lower(v)) where own is not null',
      'v text not null, tenant integer not null default 1, unique (tenant, v))',
      'v text not null, loud text generated always as (upper(v)) stored unique)',
      `v text not null) partition by range (_id); create table part partition of copy default; create unique index on part (v)`,
    ];
    const [a, b, c] = ['a@111111111', 'a@222222222', 'a@333333333'];
    for (const table of tables) {
      await sql(`drop table if exists child, copy; create table copy (_id integer primary key, own serial, ${table};
        create table child (id integer references copy on delete cascade)`);
      await write(rowsOf(a, b, c));
      await sql('insert into child select _id from copy');
      expect(await write(rowsOf(b, c, a)), table).toEqual({ rows: 3, inserted: 0, updated: 3, skipped: 0 });
      expect(await sql('select _id, v, own from copy join child on id = _id order by 1'), table).toEqual(
        rowsOf(b, c, a).map((row) => ({ ...row, own: row._id + 1 })),
      );
      const twice = await errorOf(write([...rowsOf(c, b, a), { _id: 3, v: a }]));
      expect([2, 3], table).toContain((twice as any).id);
    }
    expect(warnings).toEqual([]);
  });

  it('shift by one in their thousands, under two indexes', async () => {
    const { write, sql } = await withTable(
      'create table copy (_id integer primary key, n integer not null unique, v text unique)',
    );
    const schema = t.struct({ _id: t.integer(), n: t.integer(), v: t.string() });
    const shifted = (count: number, by: number) =>
      range(count).map((_id) => ({ _id, n: _id + by, v: `${(_id + by) % count}`.padEnd(300) }));
    await write(shifted(3000, 0), {}, schema);
    expect(await write(shifted(3000, 1), {}, schema)).toMatchObject({ updated: 3000, skipped: 0 });
    expect(await sql('select from copy where n = _id + 1 and v::integer = n % 3000')).toHaveLength(3000);
  });

  it('leave the last row of an id the winner', async () => {
    const { write, rows } = await withTable(`${UNIQUE}; insert into copy values (0, 'a'), (1, 'b')`);
    await write([...rowsOf('b', 'x'), { _id: 2, v: 'a' }, { _id: 0, v: 'y' }]);
    expect(await rows()).toEqual(rowsOf('y', 'x', 'a'));
  });

  it('take along the children that refer to the value', async () => {
    const { write, sql } = await withTable(`${UNIQUE}; insert into copy values (0, 'a'), (1, 'b');
      create table child (_id integer, v text references copy (v) on update cascade); insert into child table copy`);
    await write(rowsOf('b', 'a'));
    expect(await sql('table child order by 1')).toEqual(rowsOf('b', 'a'));
  });

  it('need no spare value for a chain, and ask for a deferrable constraint where a swap has none', async () => {
    const { write, sql, rows } = await withTable(
      `${UNIQUE}; alter table copy alter v set not null, add check (v in ('a', 'b', 'c', 'd', 'e', 'f'))`,
    );
    await write(rowsOf(...'abcde'));
    await write(rowsOf(...'bcdef'));
    expect(await rows()).toEqual(rowsOf(...'bcdef'));
    await expect(write(rowsOf('c', 'b'))).rejects.toThrow('"one_v" a DEFERRABLE constraint');
    await sql('alter table copy drop constraint one_v, add unique (v) deferrable');
    await write(rowsOf('c', 'b'));
    expect(await rows()).toEqual(rowsOf(...'cbdef'));
  });
});

it('names the remedy for a swap under an exclusion constraint', async () => {
  const { write, sql, rows } = await withTable(
    UNIQUE.replace('constraint one_v unique', ', constraint one_v exclude (v with =)'),
  );
  await write(rowsOf('a', 'b'));
  await expect(write(rowsOf('b', 'a'))).rejects.toThrow('"one_v" DEFERRABLE INITIALLY DEFERRED');
  await sql('alter table copy drop constraint one_v, add exclude (v with =) deferrable initially deferred');
  await write(rowsOf('b', 'a'));
  expect(await rows()).toEqual(rowsOf('b', 'a'));
});

describe('a follower', () => {
  const MARKED = `create table copy (_id integer primary key, v text, "_deletedAt" timestamptz);
    create unique index on copy (v) where "_deletedAt" is null`;

  it.each([
    ['delete', UNIQUE, 'true'],
    ['delete', UNIQUE.replace('unique', 'unique initially deferred'), 'true'],
    ['mark', MARKED, '"_deletedAt" is null'],
  ] as const)(
    'catches up with holders whose changes come in a later window, under onDelete %s',
    async (onDelete, table, isLive) => {
      const { items, sync, strategy, reader, writer, sql } = await following({ onDelete }, Item, table);
      await items.insertMany(rowsOf(...'abcde'));
      await sync();
      await items.updateMany({ _id: { $in: [0, 3] } }, { $set: { other: 1 } });
      await strategy.run(async () => {
        for (const [_id, v] of [...'bcae'].entries()) await items.updateOne({ _id }, { $set: { v } });
        await items.deleteOne({ _id: 4 });
        await writer.run(await reader.run());
      });
      expect(await sql(`select _id, v from copy where ${isLive} order by 1`)).toEqual(rowsOf(...'bcae'));
    },
  );

  it('swaps within a window, and stops at a value that the source holds twice', async () => {
    const { items, sync, rows } = await following({}, Item, UNIQUE);
    await items.insertMany(rowsOf('a', 'b'));
    await sync();
    await items.updateOne({ _id: 0 }, { $set: { v: 'b' } });
    await items.updateOne({ _id: 1 }, { $set: { v: 'a' } });
    expect(await sync()).toEqual([{ rows: 2, inserted: 0, updated: 2, skipped: 0, deleted: 0 }]);
    await items.insertOne({ _id: 2, v: 'a' });
    expect(await errorOf(sync())).toMatchObject({ reason: 'uniqueIndex', facts: { index: 'one_v' } });
    expect(await rows()).toEqual(rowsOf('b', 'a'));
  });
});

it('takes a value for held twice only when the same rows are read again', async () => {
  const { items, sync, rows, strategy, reader, writer } = await following(
    {},
    Item,
    `${UNIQUE}; alter table copy add n integer`,
  );
  await items.insertMany(rowsOf('a', 'b'));
  const Counted = t.struct({ _id: t.integer(), v: t.string(), n: t.integer() });
  let n = 0;
  // Each read shows both rows with one value, and changed since the last.
  const raced = () =>
    strategy.run(async () =>
      writer.run((await reader.run()).map(Counted, ({ _id }: any) => ({ _id, v: 'x', n: n++ }))),
    );
  const error = await errorOf(raced());
  expect([error.reason, isTransient(error)]).toEqual(['uniqueValueMoving', true]);
  await sync();
  expect(await rows()).toMatchObject(rowsOf('a', 'b'));
});

it('repairs rows that have swapped their values', async () => {
  const { items, mongo } = await mirrored();
  const { writerOf, rows } = await withTable(`${UNIQUE}; insert into copy values (0, 'b'), (1, 'a')`);
  await items.insertMany(rowsOf('a', 'b'));
  const reader = new DBReader({ connection: mongo, source: 'items', dfSchema: Item });
  await verify({ reader, writer: writerOf(), repair: true });
  expect(await rows()).toEqual(rowsOf('a', 'b'));
});

import { Double, Long } from 'mongodb';
import { HWMError, t } from 'tidemark';
import type { PostgresWriteOptions } from 'tidemark/postgres';
import { describe, expect, it } from 'vitest';
import { itemsUpTo } from '../../changes/mirror.js';
import { errorOf, range } from '../../support/reading.js';
import { following, wide } from './tables.js';

const UNIQUE = 'create table copy (_id integer primary key, v text constraint one_v unique, pad text)';

describe('a table that follows changes', () => {
  it('gets inserts, updates and deletes, and leaves the catalog alone meanwhile', async () => {
    const { items, sync, rows, sql, warnings, markWarnings } = await following({ operationType: 'update' });
    await items.insertMany([
      { _id: 1, v: 'a' },
      { _id: 2, v: 'b' },
    ]);
    expect(await sync()).toMatchObject([{ inserted: 2, deleted: 0 }]);
    const catalog = () =>
      sql(`select pg_relation_size('pg_attribute') as size, ctid from pg_class where relname = 'copy'`);
    const before = await catalog();
    await items.updateOne({ _id: 1 }, { $unset: { v: 1 } });
    await items.deleteOne({ _id: 2 });
    await items.insertOne({ _id: 3, v: 'c' });
    expect(await sync()).toEqual([{ rows: 2, inserted: 1, updated: 1, skipped: 0, deleted: 1 }]);
    expect(await rows()).toEqual([
      { _id: 1, v: null },
      { _id: 3, v: 'c' },
    ]);
    expect([await catalog(), await sql(`select from pg_namespace where nspname like 'pg_temp%'`)]).toEqual([
      before,
      [],
    ]);
    await items.deleteMany({});
    await sync();
    await items.insertOne({ _id: 4 });
    await sync();
    expect([warnings, markWarnings]).toEqual([[], []]);
  });

  it.each([
    ['keep', '_deletedAt'],
    ['snake_case', '_deleted_at'],
  ] as const)('marks a deleted row, and clears the mark of one that returns, under names %s', async (names, column) => {
    const { items, sync, rows } = await following({ onDelete: 'mark', operationType: 'update', names });
    await items.insertOne({ _id: 1, v: 'a' });
    await sync();
    await items.deleteOne({ _id: 1 });
    expect(await sync()).toMatchObject([{ deleted: 1 }]);
    expect(await rows()).toEqual([{ _id: 1, v: 'a', [column]: expect.any(Date) }]);
    await items.insertOne({ _id: 1, v: 'b' });
    await sync();
    expect(await rows()).toEqual([{ _id: 1, v: 'b', [column]: null }]);
  });

  it('keeps a deleted row under onDelete ignore', async () => {
    const { items, sync, rows } = await following({ onDelete: 'ignore' });
    await items.insertOne({ _id: 1 });
    await sync();
    await items.deleteOne({ _id: 1 });
    expect([await sync(), await rows()]).toMatchObject([[{ deleted: 0 }], [{ _id: 1 }]]);
  });

  it.each([1, 36_000])('lets a deleted document hand its unique value on, in a window of %i rows', async (count) => {
    const schema = t.struct({ _id: t.integer(), v: t.string(), pad: t.string().optional() });
    const { items, sync, sql } = await following({}, schema, UNIQUE);
    await items.insertOne({ _id: -1, v: '0' });
    await sync();
    await items.deleteOne({ _id: -1 });
    await items.insertMany(wide(count).map(({ _id, v }) => ({ _id, v: String(_id), pad: v })));
    await sync();
    expect(await sql('select count(*)::int, min(_id) from copy where v = _id::text')).toEqual([{ count, min: 0 }]);
  });

  it('names a delete that a foreign key refuses', async () => {
    const { items, sync, sql } = await following();
    await items.insertMany(itemsUpTo(5));
    await sync();
    await sql('create table child (id integer references copy); insert into child values (3)');
    await items.deleteMany({});
    expect(await errorOf(sync())).toMatchObject({ id: 3, message: expect.stringContaining('the delete of') });
  });

  it('holds ids equal as the source does', async () => {
    const { items, sync, rows } = await following({ onDelete: 'mark' }, t.struct({ _id: t.any() }));
    await items.insertMany([1, { a: 1, b: 2 }, { b: 2, a: 1 }].map((_id) => ({ _id })));
    await items.bulkWrite([{ insertOne: { document: { _id: null } } }], { forceServerObjectId: true });
    await sync();
    for (const _id of [new Double(1), Long.ONE]) {
      await items.deleteOne({ _id: 1 });
      await items.insertOne({ _id });
      expect(await sync()).toMatchObject([{ updated: 1, deleted: 0 }]);
    }
    await items.deleteMany({});
    expect([await sync(), (await rows()).length]).toMatchObject([[{ deleted: 4 }], 4]);
  });

  it('goes on once a document with an unstorable id is deleted', async () => {
    const { items, sync, rows } = await following({}, t.struct({ _id: t.string() }));
    await items.insertMany(range(3).map((i) => ({ _id: `id ${i}` })));
    await sync();
    await items.insertOne({ _id: 'a\0' });
    await expect(sync()).rejects.toMatchObject({ id: 'a\0' });
    await items.deleteMany({});
    expect([await sync(), await rows()]).toMatchObject([[{ deleted: 3 }], []]);
  });

  it("follows the source's collation under onDelete delete, and refuses what it cannot follow", async () => {
    const schema = t.struct({ _id: t.string() });
    const collated = async (...settings: [PostgresWriteOptions, string?]) => {
      const copy = await following(settings[0], schema, settings[1]);
      await copy.db.createCollection('items', { collation: { locale: 'en', strength: 2 } });
      await copy.items.insertOne({ _id: 'a' });
      return copy;
    };
    const { items, sync, rows } = await collated({});
    await sync();
    await items.deleteOne({ _id: 'a' });
    await items.insertOne({ _id: 'A' });
    await sync();
    expect(await rows()).toEqual([{ _id: 'A' }]);
    await expect((await collated({ onDelete: 'mark' })).sync()).rejects.toThrow('another spelling');
    const folding = await collated({}, 'create extension citext; create table copy (_id citext primary key)');
    await expect(folding.sync()).rejects.toThrow('holds different texts equal');
  });

  it('fails the window during which it is dropped, and is missed by the next', async () => {
    const { items, sync, sql } = await following();
    await items.insertOne({ _id: 1 });
    await sync();
    await items.insertOne({ _id: 2 });
    await sql('begin; lock table copy in share mode');
    const failing = errorOf(sync());
    const waiting = `select from pg_locks where not granted and relation = 'copy'::regclass
      and database = (select oid from pg_database where datname = current_database())`;
    await expect.poll(() => sql(waiting), { timeout: 20_000 }).toHaveLength(1);
    await sql('drop table copy; commit');
    expect((await failing).message).toContain('does not exist');
    await expect(sync()).rejects.toThrow(HWMError);
  });

  it('is missed when it has been emptied or dropped', async () => {
    const { items, sync, sql, markWarnings } = await following();
    await items.insertOne({ _id: 1 });
    await sync();
    await sql('truncate copy');
    await items.insertOne({ _id: 2 });
    await sync();
    expect(markWarnings).toEqual([expect.stringContaining('has been emptied')]);
    await sql('drop table copy');
    await items.insertOne({ _id: 3 });
    await expect(sync()).rejects.toThrow(HWMError);
  });
});

import { readFile } from 'node:fs/promises';
import { ConfigError, HWMError } from 'tidemark';
import { Postgres, PostgresHWMStore } from 'tidemark/postgres';
import { expect, it, vi } from 'vitest';
import { freshDatabase } from '../support/database.js';
import { freshPostgres } from '../support/postgres.js';
import { errorOf, range } from '../support/reading.js';
import { lease, mark } from './contract.js';

const TABLES = `select schemaname, tablename from pg_tables where schemaname not in ('pg_catalog', 'information_schema')`;

it('makes its table at the first save, however many save at once', async () => {
  const { postgres, sql } = await freshPostgres();
  const open = () => new PostgresHWMStore({ connection: postgres, table: 'Etl."a.b""; drop table x; --🌊"' });
  const store = open();
  await Promise.all([store.get('a'), store.list(), store.history('a'), store.getLease('a'), store.reset('a')]);
  await store.setLease('a', undefined, undefined);
  expect(await sql(TABLES)).toEqual([]);
  await Promise.all(range(12).map((i) => open().set(mark({ name: `mark ${i}` }), undefined)));
  expect(await sql(TABLES)).toEqual([{ schemaname: 'Etl', tablename: 'a.b"; drop table x; --🌊' }]);
  expect(await store.list()).toHaveLength(12);
});

it('takes every name that the other stores take', async () => {
  const store = new PostgresHWMStore({ connection: (await freshPostgres()).postgres });
  const long = range(1000).map((i) => String.fromCodePoint(0x4e00 + ((i * i * 7919) % 20_000)));
  const names = ["'; --", 'A', 'a', 'a\0b', long.join('')];
  for (const name of names) {
    await store.set(mark({ name }), undefined);
    await store.setLease(name, lease(name), undefined);
    expect([(await store.get(name))?.name, await store.getLease(name)]).toEqual([name, lease(name)]);
  }
  expect((await store.list()).map(({ name }) => name)).toEqual(names);
});

it('compares and swaps where transactions are serializable by default', async () => {
  const { uri } = await freshPostgres();
  await using connection = new Postgres({ uri: `${uri}?options=-c default_transaction_isolation%3Dserializable` });
  const store = new PostgresHWMStore({ connection });
  for (const revision of range(10)) {
    const saves = range(6).map((value) => store.set(mark({ value }), revision || undefined).catch(({ code }) => code));
    expect((await Promise.all(saves)).filter((outcome) => outcome === 'HWM_CONFLICT')).toHaveLength(5);
  }
});

it('saves again in one statement, and still sees what another has saved', async () => {
  const { postgres: connection } = await freshPostgres();
  const [store, other] = range(2).map(() => new PostgresHWMStore({ connection }));
  await store.set(mark(), undefined);
  await store.setLease('a', lease('1🌊'), undefined);
  const requests = vi.spyOn(connection, 'useBriefly');
  await store.set(mark({ value: 2 }), 1);
  expect(await store.setLease('a', lease('2'), '1🌊')).toBe(true);
  expect(requests).toHaveBeenCalledTimes(2);

  await other.set(mark({ value: 3 }), 2);
  await expect(store.set(mark(), 2)).rejects.toThrow('has revision 3');
  await store.set(mark({ value: 4 }), 3);
  await other.set(mark({ value: 5 }), 4);
  expect(await store.set(mark({ value: 6 }), 5)).toMatchObject({ revision: 6 });
  await other.setLease('a', lease('3'), '2');
  expect(await store.setLease('a', lease('4'), '2')).toBe(false);
  expect(await store.getLease('a')).toEqual(lease('3'));
});

it('reads a stored lease', async () => {
  const { postgres, sql } = await freshPostgres();
  await sql(await readFile(new URL('../fixtures/format-2/table.sql', import.meta.url), 'utf8'));
  expect(await new PostgresHWMStore({ connection: postgres }).getLease('leased')).toEqual({
    ...lease('a-1'),
    runner: 'process 7 on etl',
  });
});

it('never takes a damaged row, or a table of another kind, for a first run', async () => {
  const { postgres, sql } = await freshPostgres();
  const store = new PostgresHWMStore({ connection: postgres });
  await store.set(mark(), undefined);
  await sql(`insert into tidemark_hwm select 'b', mark from tidemark_hwm;
    insert into tidemark_hwm values ('c', 'null'), ('d', '{}'); create table orders (name text)`);
  await expect(store.get('b')).rejects.toThrow(/row "b" of tidemark_hwm.*holds the mark "a"/);
  await expect(store.get('c')).rejects.toThrow('it is empty');
  await expect(store.get('d')).rejects.toThrow('format version is missing');
  const error = await errorOf(new PostgresHWMStore({ connection: postgres, table: 'orders' }).get('a'));
  expect([error.constructor, error.message]).toEqual([HWMError, expect.stringContaining('a table of its own')]);
});

it('refuses wrong options', async () => {
  const [{ postgres: connection }, { mongo }] = [await freshPostgres(), await freshDatabase()];
  for (const fault of [{ table: 'a.b.c' }, { table: 'é'.repeat(32) }, { collection: 'a' }, { connection: mongo }])
    expect(() => new PostgresHWMStore({ connection, ...fault } as never)).toThrow(ConfigError);
});

it('makes one statement of the requests that come together, and judges each by itself', async () => {
  const { postgres: connection, sql } = await freshPostgres();
  const [store, other] = range(2).map(() => new PostgresHWMStore({ connection }));
  const names = ['a"{,}\\', 'NULL', '🌊', ...range(7).map(String)];
  for (const name of names) await store.setLease(name, lease('1'), undefined);
  const renew = (from: string, to: string) => Promise.all(names.map((name) => store.setLease(name, lease(to), from)));
  const requests = vi.spyOn(connection, 'useBriefly');
  expect(await renew('1', '2')).toEqual(names.map(() => true));
  expect(await Promise.all([...names, 'none'].map((name) => other.getLease(name)))).toEqual([
    ...names.map(() => lease('2')),
    undefined,
  ]);
  expect(requests).toHaveBeenCalledTimes(2);

  await other.setLease('0', lease('taken'), '2');
  expect(await renew('2', '3')).toEqual(names.map((name) => name !== '0'));
  const rivals = await Promise.all(range(4).map((n) => other.setLease('1', lease(`rival ${n}`), '3')));
  expect(rivals.filter(Boolean)).toHaveLength(1);
  expect(await store.getLease('1')).toEqual(lease(`rival ${rivals.indexOf(true)}`));
  await sql('drop table tidemark_hwm');
  expect(await renew('3', '4')).toEqual(names.map(() => false));
});

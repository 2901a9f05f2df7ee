import pg from 'pg';
import { ChangeStreamStrategy, DBWriter } from 'tidemark';
import { Postgres, PostgresHWMStore } from 'tidemark/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { isTransient } from '../../src/support/transient.js';
import { until, withItems } from '../changes/lease-support.js';
import { lease, mark } from '../hwm-store/contract.js';
import { freshPostgres } from '../support/postgres.js';
import { errorOf, range } from '../support/reading.js';

function poolOn(uri: string, config: pg.PoolConfig): pg.Pool {
  const pool = new pg.Pool({ connectionString: uri, ...config }).on('error', () => {});
  onTestFinished(() => (pool.ending ? undefined : pool.end()));
  return pool;
}

it('connects at its first use, and again after close', async () => {
  const { postgres } = await freshPostgres();
  expect(await postgres.check()).toBe(postgres);
  await postgres.close();
  const checks = Promise.all(range(30).map(() => postgres.check()));
  await new Promise(setImmediate).then(() => postgres.close());
  expect(await checks).toHaveLength(30);
});

describe('a borrowed pool', () => {
  it('of one client serves a writer and the store of its change mark', async () => {
    const [{ uri, sql }, { items, reader }] = [await freshPostgres(), await withItems()];
    const pool = poolOn(uri, { max: 1, types: { getTypeParser: () => () => 'mine' } as never });
    await sql('create schema hooked');
    pool.on('connect', (client) => void client.query('set search_path = hooked'));
    await using connection = new Postgres({ pool });
    const strategy = new ChangeStreamStrategy({ store: new PostgresHWMStore({ connection }), leaseMs: 100 });
    const copy = async () => new DBWriter({ connection, target: 'items' }).run(await reader.run());
    await strategy.run(copy);
    await items.deleteOne({ _id: 0 });
    await strategy.run(copy);
    expect(await sql('select * from hooked.items')).toEqual([{ _id: 1, n: 0 }]);
  });

  it('serves with one client and its own type parsers, and stays open', async () => {
    const { uri, postgres: own } = await freshPostgres();
    const pool = poolOn(uri, { max: 1, types: { getTypeParser: () => () => 'mine' } as never });
    const postgres = new Postgres({ pool });
    const store = new PostgresHWMStore({ connection: postgres });
    const saved = await Promise.all(['a', 'b', 'c'].map((name) => store.set(mark({ name }), undefined)));
    expect(await store.list()).toEqual(saved);
    const { rows } = await postgres.use('ask', (client) =>
      client.query(`select true a, 1 b, '{"x,y",NULL}'::text[] c`),
    );
    expect([rows, postgres.place]).toEqual([[{ a: true, b: 1, c: ['x,y', null] }], own.place]);
    await postgres.close();
    expect((await pool.query('select 1 as one')).rows).toEqual([{ one: 'mine' }]);
    await pool.end();
    const error = await errorOf(postgres.check());
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining('End the pool only when'), false]);
  });
});

it.each([
  ['its own pool', 0],
  ['a borrowed pool', 3],
  ['a borrowed pool of one', 1],
])('saves marks and leases while writers fill %s', async (_, max) => {
  const database = await freshPostgres();
  const postgres = max === 0 ? database.postgres : new Postgres({ pool: poolOn(database.uri, { max }) });
  onTestFinished(() => postgres.close());
  let finish!: () => void;
  const finished = new Promise<void>((resolve) => (finish = resolve));
  onTestFinished(() => finish());
  const writes = range(500).map(() => postgres.transaction('write', () => finished));
  const store = new PostgresHWMStore({ connection: postgres });
  expect(await store.setLease('a', lease('1'), undefined)).toBe(true);
  expect(await store.set(mark(), undefined)).toMatchObject({ revision: 1 });
  finish();
  await Promise.all(writes);
});

describe('a transaction', () => {
  it.each([
    ['off', 'on'],
    ['local', 'local'],
    ['remote_apply', 'remote_apply'],
  ])('under synchronous_commit %s commits with %s, and leaves the session as it was', async (given, used) => {
    const { uri, sql } = await freshPostgres();
    const pool = poolOn(uri, { max: 1, options: `-c synchronous_commit=${given}` });
    const postgres = new Postgres({ pool });
    const store = new PostgresHWMStore({ connection: postgres });
    await store.set(mark(), undefined);
    await sql(`create table seen (setting text);
      create function note() returns trigger language plpgsql as $$
        begin insert into seen values (current_setting('synchronous_commit')); return null; end $$;
      create constraint trigger at_commit after update on tidemark_hwm initially deferred for each row execute function note()`);
    await store.set(mark(), 1);
    await postgres.transaction('write', (client) => client.query('update tidemark_hwm set name = name'));
    expect(await sql('select setting from seen')).toEqual([{ setting: used }, { setting: used }]);
    expect((await pool.query('show synchronous_commit')).rows).toEqual([{ synchronous_commit: given }]);
  });

  it('fails if the server would roll it back', async () => {
    const { postgres, sql } = await freshPostgres();
    const work = postgres.transaction('write', async (client) => {
      await client.query('create table made ()');
      await client.query('select 1 / 0').catch(() => {});
    });
    await expect(work).rejects.toThrow('rolled the transaction back');
    expect(await sql(`select to_regclass('made') as made`)).toEqual([{ made: null }]);
  });

  it('that is cut off between two statements says why, as an outage', async () => {
    const { postgres, sql } = await freshPostgres();
    const work = postgres.transaction('write', async (client) => {
      const { pid } = (await client.query('select pg_backend_pid() as pid')).rows[0];
      await sql('select pg_terminate_backend($1)', [pid]);
      await until(async () => expect(await sql('select from pg_stat_activity where pid = $1', [pid])).toEqual([]));
    });
    const error = postgres.failure(await errorOf(work), 'write');
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining('administrator command'), true]);
    await postgres.check();
  });

  it('that loses a deadlock counts as an outage', async () => {
    const { postgres } = await freshPostgres();
    let holders = 0;
    const lock = (first: number, second: number) =>
      postgres.transaction('write', async (client) => {
        await client.query(`set local deadlock_timeout = 20; select pg_advisory_xact_lock(${first})`);
        holders++;
        await until(() => expect(holders).toBe(2));
        await client.query(`select pg_advisory_xact_lock(${second})`);
      });
    const error = postgres.failure(await errorOf(Promise.all([lock(1, 2), lock(2, 1)])), 'write');
    expect([error.message, isTransient(error)]).toEqual([expect.stringContaining('deadlock detected'), true]);
  });
});

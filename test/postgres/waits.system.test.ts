import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { DataFrame, DBWriter, t } from 'tidemark';
import { Postgres, PostgresHWMStore, type PostgresWriteOptions } from 'tidemark/postgres';
import { afterAll, beforeAll, describe, expect, inject, it, onTestFinished, vi } from 'vitest';
import { findPgBouncer, startPgBouncer, type PgBouncer } from '../../servers/pgbouncer.js';
import { isTransient } from '../../src/support/transient.js';
import { openTable } from '../../src/targets/postgres/open-table.js';
import { parseTableOptions } from '../../src/targets/postgres/options.js';
import { Sessions } from '../../src/targets/postgres/session.js';
import { withStrongLock } from '../../src/targets/postgres/strong-lock.js';
import { until } from '../changes/lease-support.js';
import { mark } from '../hwm-store/contract.js';
import { freshPostgres } from '../support/postgres.js';
import { proxied } from '../support/proxy.js';
import { errorOf } from '../support/reading.js';
import { Item } from '../targets/postgres/tables.js';
import { ABANDONED_MS } from './short-delays.js';

vi.mock('../../src/postgres/delays.js', () => import('./short-delays.js'));

const USER = `waiter_${process.pid}`;
const ROW = { _id: 1, v: 'new' };
let bouncer: PgBouncer;

async function administer(statement: string) {
  const client = new pg.Client(inject('postgresUri'));
  await client.connect();
  await client.query(statement).finally(() => client.end());
}

beforeAll(async () => {
  await administer(`create user ${USER}`);
  bouncer = await startPgBouncer(await findPgBouncer(), Number(new URL(inject('postgresUri')).port), { [USER]: 'x' });
});
afterAll(() => bouncer.stop().then(() => administer(`drop user ${USER}`)));

type Way = 'directly' | 'through PgBouncer' | 'with a borrowed pool';
const WAYS: Way[] = ['directly', 'through PgBouncer', 'with a borrowed pool'];

/** A table with one row, and a user without special rights who reaches it through a proxy. */
async function setUp(way: Way = 'directly') {
  const { uri: adminUri, sql } = await freshPostgres();
  await sql(`create table copy (_id integer primary key, v text); insert into copy values (0, 'old');
    alter table copy owner to ${USER}; grant create on schema public to ${USER}`);
  const url = Object.assign(new URL(adminUri), { username: USER, password: 'x' });
  if (way === 'through PgBouncer') url.port = String(bouncer.port);
  const { proxy, uri } = await proxied(url.href);
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  const pool = new pg.Pool({ connectionString: uri, idleTimeoutMillis: 0 }).on('error', () => {});
  const connection = new Postgres(way === 'with a borrowed pool' ? { pool, logger } : { uri, logger });
  onTestFinished(() => connection.close().then(() => pool.end()));
  return {
    sql,
    proxy,
    warnings,
    connection,
    rows: () => sql('select * from copy order by 1'),
    write: (options: PostgresWriteOptions = {}, rows: any = [ROW], schema: any = Item) =>
      new DBWriter({ connection, target: 'copy', options }).run(DataFrame.from(rows, schema)),
    /** The connection that first sends this goes silent, and the server does not get it. */
    silenceAt(text: string) {
      proxy.toServer = (bytes, line) => {
        if (!bytes.includes(text)) return bytes;
        line.isSilent = true;
        proxy.toServer = (next) => next;
      };
    },
    async begin(statements: string, as = adminUri) {
      const client = new pg.Client({ connectionString: as, application_name: 'dashboard' }).on('error', () => {});
      await client.connect();
      onTestFinished(() => client.end());
      await client.query(`begin; ${statements}`);
      return client;
    },
    userUri: url.href,
    busy: () =>
      sql(`select from pg_stat_activity where usename = $1 and state <> 'idle' and query like '/* tidemark%'`, [USER]),
    /** Makes each insert take this long. */
    slowDown: (seconds: number) =>
      sql(`create function slow() returns trigger language plpgsql as $$ begin perform pg_sleep(${seconds}); return new; end $$;
        create trigger slow before insert on copy for each row execute function slow()`),
  };
}

async function expectSilence(work: Promise<unknown>) {
  const error = await errorOf(work);
  expect([error, isTransient(error)]).toMatchObject([{ reason: 'connectionSilent' }, true]);
}

describe.each(WAYS)('%s', (way) => {
  it.each(['; commit', 'PGCOPY'])('a write that goes silent at "%s" fails, and leaves no lock', async (text) => {
    const { write, rows, silenceAt, busy, warnings } = await setUp(way);
    silenceAt(text);
    await expectSilence(write({ ifExists: 'overwrite' }));
    await until(async () => expect(await busy()).toEqual([]));
    await write({ ifExists: 'overwrite' });
    expect([await rows(), warnings]).toEqual([[ROW], []]);
  });

  it('an abort stops the statement on the server', async () => {
    const { write, slowDown, sql, busy } = await setUp(way);
    await slowDown(600);
    const stop = new AbortController();
    const writing = errorOf(write({ signal: stop.signal }));
    const asleep = `select from pg_stat_activity where usename = $1 and wait_event = 'PgSleep'`;
    await until(async () => expect(await sql(asleep, [USER])).toHaveLength(1));
    stop.abort(new Error('enough'));
    expect((await writing).message).toBe('enough');
    await until(async () => expect(await busy()).toEqual([]));
  });
});

it('cuts neither a slow source nor a long statement', async () => {
  const { write, slowDown, warnings } = await setUp('through PgBouncer');
  await slowDown(2);
  async function* slowly() {
    await sleep(ABANDONED_MS + 500);
    yield ROW;
  }
  expect([await write({}, slowly()), warnings]).toMatchObject([{ inserted: 1 }, []]);
});

it('loses one call of a store to a pool whose idle clients are all silent', async () => {
  const { connection, proxy } = await setUp('with a borrowed pool');
  const store = new PostgresHWMStore({ connection });
  await Promise.all([store.list(), store.list(), store.list()]);
  proxy.silenceAll();
  await expectSilence(store.set(mark(), undefined));
  expect(await store.set(mark(), undefined)).toMatchObject({ revision: 1 });
});

it('gives up when no new connection works either', async () => {
  const { connection, proxy } = await setUp();
  await connection.check();
  proxy.silenceAll();
  proxy.refuses = true;
  await expectSilence(connection.check());
});

it('gives up the silent login of a borrowed pool', async () => {
  const { connection, silenceAt } = await setUp('with a borrowed pool');
  silenceAt(USER);
  const error = await errorOf(connection.check());
  expect([error.message, isTransient(error)]).toEqual([expect.stringContaining('timeout expired'), true]);
  await connection.check();
});

describe('the transaction of a frozen process', () => {
  it('is rolled back by the server', async () => {
    const { write } = await setUp();
    const freeze = () => void Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, ABANDONED_MS + 500);
    expect(isTransient(await errorOf(write({ onProgress: freeze })))).toBe(true);
  });

  it.each(['append', 'overwrite'] as const)('is ended by an %s that it blocks', async (ifExists) => {
    const { write, begin, userUri, warnings, rows } = await setUp('through PgBouncer');
    const frozen = await begin(`insert into copy values (1, 'frozen')`, userUri);
    // A COPY whose rows never come, during which the server's timeout does not run.
    const text = '/* tidemark 0 */ copy copy from stdin';
    frozen.query({
      submit: (wire: any) => wire.query(text),
      handleCopyInResponse() {},
      handleError() {},
    } as pg.Submittable);
    await write({ ifExists });
    expect(await rows()).toContainEqual(ROW);
    expect(warnings.at(-1)).toContain('frozen or cut off');
  });
});

describe('behind an open transaction', () => {
  const Wider = t.struct({ _id: t.integer(), n: t.integer() });

  it.each([
    ['an overwrite', 'directly', { ifExists: 'overwrite' }, Item],
    ['a new column', 'through PgBouncer', {}, Wider],
  ] as const)('%s lets readers pass, and names the process', async (_, way, options, schema) => {
    const { write, begin, warnings, rows } = await setUp(way);
    const analyst = await begin(`select 'secret' from copy`);
    const writing = write(options, [schema === Item ? ROW : { _id: 1, n: 1 }], schema);
    await until(() => expect(warnings).toHaveLength(1));
    for (let i = 0; i < 3; i++) expect(await sleep(60).then(rows)).toEqual([{ _id: 0, v: 'old' }]);
    await analyst.query('commit');
    expect(await writing).toMatchObject({ inserted: 1 });
    const who = `process ${Reflect.get(analyst, 'processID')} of the user "postgres" (application "dashboard")`;
    expect(warnings).toEqual([expect.stringContaining(who)]);
    expect(warnings[0]).not.toContain('secret');
  });

  it("the user's lock_timeout limits the wait, and holds again after it", async () => {
    const { connection, begin } = await setUp();
    const lock = () =>
      new Sessions(connection, 'lock').transaction(async (session) => {
        await session.run('set local lock_timeout = 300');
        await withStrongLock(session, 'copy');
        return session.rows('show lock_timeout');
      });
    expect(await lock()).toEqual([{ lock_timeout: '300ms' }]);
    await begin('select from copy');
    expect(isTransient(await errorOf(lock()))).toBe(true);
  });

  it('a mark is given up', async () => {
    const { connection, begin, warnings } = await setUp();
    const store = new PostgresHWMStore({ connection });
    await store.set(mark(), undefined);
    await begin('lock table tidemark_hwm');
    const error = await errorOf(store.set(mark(), 1));
    expect([isTransient(error), warnings]).toEqual([true, [expect.stringContaining('"dashboard"')]]);
  });
});

it('an overwrite by DELETE keeps no reader waiting, and leaves an older snapshot its rows', async () => {
  const { connection, begin, rows } = await setUp();
  const reader = await begin('set transaction isolation level repeatable read; select 1');
  const options = parseTableOptions({ ifExists: 'overwrite', overwriteBy: 'delete' });
  const spec = { target: 'copy', schema: Item, options, followsChanges: false };
  await new Sessions(connection, 'overwrite').transaction(async (session) => {
    await openTable(session, spec, { schema: undefined, table: 'copy' });
    expect(await rows()).toHaveLength(1);
  });
  expect([await rows(), (await reader.query('select v from copy')).rows]).toEqual([[], [{ v: 'old' }]]);
});

it.each([
  ['XX000', 'Max client connections reached', '', true],
  ['XX000', '{:shutdown, :db_termination}', '', true],
  ['XX000', "Couldn't connect to compute node", '', true],
  ['XX000', 'Control plane request failed', '', true],
  ['XX000', 'Tenant or user not found', '', false],
  ['XX000', 'Your project has exceeded the compute time quota.', '', false],
  ['XX000', 'unexpected chunk number 2', 'Rheap_fetch_toast_slice\0', false],
  ['53100', 'could not extend file', 'Rmdextend\0', true],
])('judges %s "%s"', async (code, message, routine, passes) => {
  const { proxy, uri } = await proxied(inject('postgresUri'));
  const reply = Buffer.from(`E....SFATAL\0C${code}\0M${message}\0${routine}\0`);
  reply.writeInt32BE(reply.length - 1, 1);
  proxy.toServer = (_, line) => void line.client.end(reply);
  const error = await errorOf(new Postgres({ uri: `${uri}?sslmode=disable` }).check());
  expect([error.message, isTransient(error)]).toEqual([expect.stringContaining(message), passes]);
});

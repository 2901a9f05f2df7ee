import { ConfigError } from 'tidemark';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findPgBouncer, startPgBouncer } from '../../servers/pgbouncer.js';
import { startPostgres } from '../../servers/postgres.js';
import { until } from '../changes/lease-support.js';
import { freshPostgres } from '../support/postgres.js';
import { errorOf, range, withItems } from '../support/reading.js';
import { jobFrom } from './job-files.js';

const jobText = (source: string, target: string, schema = 'public') => `connection:
  uri: ${source}
store:
  connection: &warehouse
    uri: ${target}
  table: ${schema}.marks
streams:
  - reader:
      source: items
      dfSchema: _id INT, itemName STRING
      hwm: { name: items }
    strategy: { type: changeStream, intervalMs: 20 }
    writer:
      connection: *warehouse
      target: ${schema}.items
      options:
        names: snake_case
        on_unstorable: replace
`;

/** A job from three items into the database at `uri`. `sql` looks at that database. */
async function copying(uri: string, sql: (text: string) => Promise<any[]>, schema = 'public') {
  const { items, uri: source } = await withItems(range(3).map((_id) => ({ _id, itemName: 'old' })));
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  const { job } = await jobFrom(jobText(source, uri, schema), { logger });
  const rows = async () =>
    (await sql(`select _id || item_name as row from ${schema}.items order by _id`)).map(({ row }) => row);
  const change = async () => {
    await items.deleteOne({ _id: 0 });
    await items.updateOne({ _id: 1 }, { $set: { itemName: 'new' } });
  };
  const copyTwice = async () => {
    expect((await job.run()).streams).toMatchObject([{ ok: true, rows: 3 }]);
    await change();
    expect((await job.run()).streams).toMatchObject([{ ok: true, rows: 1, deleted: 1 }]);
    expect(await rows()).toEqual(['1new', '2old']);
  };
  return { job, items, warnings, rows, change, copyTwice };
}

describe('a job into PostgreSQL', () => {
  it('is planned without a trace, and then copies and applies changes', async () => {
    const { uri, sql } = await freshPostgres();
    const { job, items, rows, copyTwice, warnings } = await copying(uri, sql);
    const plan = async () => (await job.run({ dryRun: true })).streams;
    expect(await plan()).toMatchObject([{ changes: { next: 'beginCopy' }, target: { exists: false } }]);
    expect(await sql(`select tablename from pg_tables where schemaname = 'public'`)).toEqual([]);
    await copyTwice();
    expect(await plan()).toMatchObject([{ changes: { next: 'takeChanges' }, target: { exists: true } }]);
    expect(warnings).toEqual([]);
    await items.insertOne({ _id: 3, itemName: 'a\0' });
    await job.run();
    expect(await rows()).toContain('3a\ufffd');
  });

  it('goes through PgBouncer in transaction mode', async ({ skip }) => {
    const program = await findPgBouncer().catch((error) => {
      process.stderr.write(`The PgBouncer test is skipped, since none could be had: ${error.message}\n`);
      return skip('no PgBouncer');
    });
    const { uri, sql } = await freshPostgres();
    const { port, pathname } = new URL(uri);
    const bouncer = await startPgBouncer(program, Number(port), { postgres: 'right' });
    onTestFinished(bouncer.stop);
    const through = (password: string) => `postgres://postgres:${password}@127.0.0.1:${bouncer.port}${pathname}`;
    await (await copying(through('right'), sql)).copyTwice();
    const { streams } = await (await copying(through('wrong'), sql)).job.follow();
    expect(streams).toMatchObject([{ error: { message: expect.stringContaining('Check the user and the password') } }]);
  });

  it('needs only the privileges that the manual lists, and ends without them', async () => {
    const { uri, sql } = await freshPostgres();
    const role = new URL(uri).pathname.slice(1);
    const asRole = uri.replace('postgres@', `${role}@`);
    await sql(`create user ${role}; revoke all on database ${role} from public; create schema shop;
      grant connect on database ${role} to ${role}; grant usage on schema shop to ${role}`);
    const refused = await (await copying(asRole, sql, 'shop')).job.follow();
    expect(refused.streams).toMatchObject([{ error: { message: expect.stringMatching(/permission denied.*GRANT/) } }]);

    await sql(`grant create on schema shop to ${role}`);
    await (await copying(asRole, sql, 'shop')).copyTwice();

    await sql(`reassign owned by ${role} to postgres; revoke create on schema shop from ${role};
      truncate shop.items, shop.marks;
      grant select, insert, update, delete on shop.items to ${role};
      grant select, insert, update on shop.marks to ${role}`);
    await (await copying(asRole, sql, 'shop')).copyTwice();

    await sql(`grant truncate on shop.items to ${role}`);
    const reader = { source: 'items', dfSchema: '_id INT' };
    const writer = { connection: { uri: asRole }, target: 'shop.items', options: { ifExists: 'overwrite' } };
    const { job } = await jobFrom({ streams: [{ reader, writer }] }, { uri: (await withItems([{ _id: 7 }])).uri });
    expect([(await job.run()).ok, await sql('select _id from shop.items')]).toEqual([true, [{ _id: 7 }]]);
  });

  it('ends on a database that is read-only', async () => {
    const { uri, sql } = await freshPostgres();
    await sql(`alter database ${new URL(uri).pathname.slice(1)} set default_transaction_read_only = on`);
    const { streams } = await (await copying(uri, sql)).job.follow();
    expect(streams).toMatchObject([{ error: { message: expect.stringContaining('Connect to the primary') } }]);
  });

  it('outlasts a crash of a server that does not wait for its log', async () => {
    const server = await startPostgres({
      settings: { synchronous_commit: 'off', wal_writer_delay: '10s', fsync: 'off' },
    });
    onTestFinished(server.stop);
    const { uri, sql } = await freshPostgres(server.uri);
    const { job, rows, change, warnings } = await copying(uri, sql);
    await job.run();
    const stop = new AbortController();
    const following = job.follow({ signal: stop.signal });
    onTestFinished(async () => void (stop.abort(), await following));
    await until(async () =>
      expect(await sql("select from marks where name = 'items' and lease is not null")).toHaveLength(1),
    );
    await server.crash();
    await change();
    await until(() => expect(warnings).not.toEqual([]));
    await server.start();
    await until(async () => expect(await rows()).toEqual(['1new', '2old']));
    stop.abort();
    expect((await following).streams).toMatchObject([{ ok: true, course: 'followed' }]);
  });
});

/** Loading connects to nothing. */
const [MONGO, POSTGRES] = ['mongodb://127.0.0.1:1/shop', 'postgresql://etl:hunter2@127.0.0.1:1/warehouse'];

it.each([
  [MONGO, POSTGRES, 2, 'PostgreSQL cannot be a source'],
  ['      source:', `      connection:\n        uri: ${POSTGRES}\n      source:`, 10, 'PostgreSQL cannot be a source'],
  [POSTGRES, `${POSTGRES}?sslmode=on`, 5, 'sslmode'],
  [POSTGRES, `jdbc:${POSTGRES}`, 5, 'must start with postgresql://'],
  [POSTGRES, `${POSTGRES}\n    keepAliveMs: 5`, 6, 'is a key for MongoDB'],
  [POSTGRES, MONGO, 6, 'table is for PostgreSQL'],
  ['table: public.marks', 'collection: marks', 6, 'Write table'],
  ['public.marks', 'a.b.c', 6, 'cannot name a table'],
  ['public.items', 'a.b.c', 15, 'cannot name a table'],
  ['names: snake_case', 'names: upper', 17, 'Choose from: keep, snake_case'],
  ['names: snake_case', 'ordered: true', 17, 'ordered'],
  ['      connection: *warehouse\n', '', 16, '"names" is not an option'],
])('refuses a job with another %s (%#), and gives the line', async (old, changed, line, fault) => {
  const error = await errorOf(jobFrom(jobText(MONGO, POSTGRES).replace(old, changed)));
  expect(error).toBeInstanceOf(ConfigError);
  expect(error.message).toContain(`job.yml:${line}: `);
  expect(error.message).toContain(fault);
  expect(error.message).not.toContain('hunter2');
});

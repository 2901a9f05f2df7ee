import { ChangeStreamStrategy, DataFrame, DBReader, DBWriter, MemoryHWMStore, t } from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { Postgres } from 'tidemark/postgres';
import { describe, expect, it, onTestFinished } from 'vitest';
import { findPgBouncer, startPgBouncer } from '../../../servers/pgbouncer.js';
import { startPostgres } from '../../../servers/postgres.js';
import { startRedis } from '../../../servers/redis.js';
import { isTransient } from '../../../src/support/transient.js';
import { errorOf, range, withItems } from '../../support/reading.js';
import { Item, wide, withTable } from './tables.js';

describe('writers side by side', () => {
  it('on BullMQ workers all find the schema and the table missing', async () => {
    const redis = await startRedis();
    onTestFinished(() => redis.stop());
    const { mongo, db, name } = await withItems(range(2500).map((_id) => ({ _id, v: 'a' })));
    const { uri, sql } = await withTable();
    const channel = { redis: { host: redis.host, port: redis.port }, queue: name };
    const reader = new DBReader({ connection: mongo, source: 'items', dfSchema: Item, hwm: { name: 'items' } });
    for (let i = 0; i < 3; i++) {
      const connection = new Postgres({ uri });
      const writer = new DBWriter({ connection, target: 'sales.copy' });
      const worker = startWorker({
        ...channel,
        concurrency: 3,
        jobs: { items: { reader, handle: (frame) => writer.run(frame) } },
      });
      onTestFinished(() => worker.close().then(() => connection.close()));
    }
    const strategy = new ChangeStreamStrategy({ store: new MemoryHWMStore(), maxChanges: 2500 });
    const run = () => strategy.run(() => runDistributed({ ...channel, job: 'items', reader, attempts: 1 }));
    expect((await run())[0]).toMatchObject({ inserted: 2500, partitions: 8 });
    await db.collection('items').updateMany({}, { $set: { v: 'b' } });
    await db.collection<any>('items').deleteMany({ _id: { $lt: 500 } });
    await run();
    expect(await sql('select v, count(*)::int from sales.copy group by v')).toEqual([{ v: 'b', count: 2000 }]);
  });

  it('make tables in one new schema, and add columns to one table', async () => {
    const { writerOf, sql } = await withTable();
    const write = (i: number, field: string) => {
      const schema = t.struct({ _id: t.integer(), [field]: t.integer() });
      return writerOf({ operationType: 'update' }, `s.t${i % 2}`).run(DataFrame.from([{ _id: i, [field]: i }], schema));
    };
    await Promise.all(range(8).map((i) => write(i, 'a')));
    await Promise.all(range(8).map((i) => write(i, i < 4 ? 'b' : 'c')));
    expect(await sql('select _id, a, b, c from s.t0 order by 1')).toEqual(
      [0, 2, 4, 6].map((i) => ({ _id: i, a: i, b: i < 4 ? i : null, c: i < 4 ? null : i })),
    );
  });

  it.each(['primary key', ''])('insert each id once, into a column that is "%s"', async (key) => {
    const { write, rows } = await withTable(`create table copy (_id integer ${key}, v text)`);
    const results = await Promise.all(range(6).map(() => write(wide(50))));
    expect(results.reduce((sum, { inserted }) => sum + inserted, 0)).toBe(50);
    expect(await rows()).toHaveLength(50);
  });

  it('keep no reader waiting, and show it nothing before the commit', async () => {
    const { write, rows } = await withTable('create table copy (_id integer primary key, v text)');
    const seen = new Set<number>();
    await write(wide(2000), { onProgress: async () => seen.add((await rows()).length) });
    expect([...seen]).toEqual([0]);
  });
});

it('fails as an outage when the server crashes, keeps nothing, and writes afterwards, also through PgBouncer', async () => {
  const server = await startPostgres();
  onTestFinished(() => server.stop());
  const { write, rows, uri } = await withTable('create table copy (_id integer primary key, v text)', server.uri);
  let crashed: Promise<void> | undefined;
  const error = await errorOf(write(wide(20_000), { onProgress: () => void (crashed ??= server.crash()) }));
  await crashed;
  await server.start();
  expect([isTransient(error), await rows()]).toEqual([true, []]);
  expect(await write(wide(2))).toMatchObject({ inserted: 2 });

  const bouncer = await startPgBouncer(await findPgBouncer(), server.port, { postgres: 'secret' });
  onTestFinished(() => bouncer.stop());
  const connection = new Postgres({
    uri: Object.assign(new URL(uri), { port: bouncer.port, password: 'secret' }).href,
  });
  onTestFinished(() => connection.close());
  for (const target of ['copy', 'other']) {
    const writer = new DBWriter({ connection, target });
    await Promise.all(range(4).map(() => writer.run(DataFrame.from(wide(9, 0, 'b'), Item))));
  }
  expect(await rows()).toEqual(wide(9, 0, 'b'));
});

import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import type { Db } from 'mongodb';
import type { Client } from 'pg';
import { withDriver, withTidemark, type Library } from '../connected.js';
import { plainScan } from '../floor.js';
import { runPeer } from '../peers/index.js';
import type { Contender, Scenario, Trial } from '../scenario.js';
import { loadOrders, type Order, orderSchema } from '../workloads/orders.js';
import { withChanges } from './changes.js';

/** Loaded late, so that other scenarios do not pay for `pg`. */
const tables = (): Promise<typeof import('../workloads/order-table.js')> => import('../workloads/order-table.js');

type Start = 'no table' | 'stale rows';

async function intoTable(
  trial: Trial,
  start: Start,
  work: (client: Client) => Promise<unknown>,
  rows: number = trial.size,
): Promise<string> {
  const { digestOfTable, fillWithStaleOrders, withoutTable } = await tables();
  return withoutTable(trial.postgresUri!, async (client) => {
    if (start === 'stale rows') await fillWithStaleOrders(client, trial.size);
    await work(client);
    return digestOfTable(client, rows);
  });
}

/** Gives the call that copies a collection of orders into the table `copy`. */
export async function copyToTable(
  { DBReader, DBWriter, t, connection }: Library,
  uri: string,
  { source = 'orders', hwm }: { source?: string; hwm?: { name: string } } = {},
): Promise<() => Promise<{ rows: number }>> {
  const { Postgres } = await import('tidemark/postgres');
  const reader = new DBReader({ connection, source, dfSchema: orderSchema(t), hwm });
  const writer = new DBWriter({ connection: await new Postgres({ uri }).check(), target: 'copy' });
  return async () => writer.run(await reader.run());
}

const writer = (start: Start): Contender =>
  withTidemark((library, trial) =>
    intoTable(trial, start, async () => trial.time(await copyToTable(library, trial.postgresUri!))),
  );

const firstCopy = withTidemark((library, trial) =>
  intoTable(trial, 'no table', async () => {
    const copy = await copyToTable(library, trial.postgresUri!, { hwm: { name: 'orders' } });
    await withChanges(library, (strategy) => trial.time(() => strategy.run(copy)));
  }),
);

const ROWS_PER_UPSERT = 1000;
const OTHER_FIELDS = ['seq', 'customer', 'status', 'qty', 'price', 'paid', 'updated_at', 'tags', 'address'] as const;

function upsertOf(rows: number): string {
  const width = 1 + OTHER_FIELDS.length;
  const tuple = (row: number): string => `(${Array.from({ length: width }, (_, i) => `$${row * width + i + 1}`)})`;
  return `insert into copy values ${Array.from({ length: rows }, (_, row) => tuple(row))}
    on conflict (_id) do update set ${OTHER_FIELDS.map((name) => `${name} = excluded.${name}`)}`;
}

async function upsertByHand(db: Db, client: Client): Promise<void> {
  const { ORDER_COLUMNS } = await tables();
  await client.query(`create table if not exists copy (${ORDER_COLUMNS}, primary key (_id))`);
  const whole = upsertOf(ROWS_PER_UPSERT);
  const orders: Order[] = [];
  const flush = (): Promise<unknown> =>
    client.query(
      orders.length === ROWS_PER_UPSERT ? whole : upsertOf(orders.length),
      orders.splice(0).flatMap((order) => [order._id.toHexString(), ...OTHER_FIELDS.map((name) => order[name])]),
    );
  for await (const order of db.collection<Order>('orders').find({}, { batchSize: 16_384 }))
    if (orders.push(order) === ROWS_PER_UPSERT) await flush();
  if (orders.length > 0) await flush();
}

const byHand = (start: Start): Contender =>
  withDriver((db, trial) => intoTable(trial, start, (client) => trial.time(() => upsertByHand(db, client))));

/** The bytes are the server's own, from a table that tidemark has filled. */
const floor = withTidemark((library, trial) =>
  intoTable(trial, 'no table', async (client) => {
    const [{ ORDER_COLUMNS }, { from, to }] = [await tables(), await import('pg-copy-streams')];
    await (
      await copyToTable(library, trial.postgresUri!)
    )();
    const chunks: Buffer[] = await client.query(to('copy copy to stdout (format binary)')).toArray();
    await client.query('drop table copy');
    await client.query('checkpoint');
    const write = async (): Promise<void> => {
      await client.query(`begin; create table copy (${ORDER_COLUMNS})`);
      await pipeline(Readable.from(chunks), client.query(from('copy copy from stdin (format binary)')));
      await client.query('alter table copy add primary key (_id); commit');
    };
    await trial.time(() => Promise.all([plainScan(library.db, 'orders'), write()]));
  }),
);

/** A million orders would take dlt minutes, so its time is scaled from this many. */
const DLT_ROWS = 100_000;

function loader(name: 'sling' | 'dlt', most: number = Infinity): Contender {
  return async (trial) => {
    const rows = Math.min(most, trial.size);
    const load = async (): Promise<void> => {
      const { seconds, peakMB } = await runPeer(name, trial.uri, trial.postgresUri!, String(rows));
      trial.record({ seconds: (seconds * trial.size) / rows, peakMB });
    };
    const digest = await intoTable(trial, 'no table', load, rows);
    return rows < trial.size ? digest.split('; ')[0] : digest;
  };
}

const COMMON = { defaultSize: 1_000_000, isLong: true, needsPostgres: true, checksEveryRound: true, load: loadOrders };

export const postgresNew: Scenario = {
  ...COMMON,
  description:
    "Copy orders into a new table with a primary key. By hand is the driver's cursor with upserts of 1,000 rows. The floor is a plain scan together with ready-made binary COPY.",
  contenders: { 'by hand': byHand('no table'), floor, writer: writer('no table'), 'first copy': firstCopy },
  peers: { Sling: loader('sling'), dlt: loader('dlt', DLT_ROWS) },
  comparisons: [
    ['writer', 'by hand', 9],
    ['writer', 'Sling', 5],
    ['writer', 'dlt', 5],
    ['writer', 'floor', 0.67],
    ['first copy', 'by hand', 5],
  ],
};

export const postgresExisting: Scenario = {
  ...COMMON,
  description: 'Copy orders into a table that has an older version of each.',
  contenders: { 'by hand': byHand('stale rows'), writer: writer('stale rows') },
  comparisons: [['writer', 'by hand', 3]],
};

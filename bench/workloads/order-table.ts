import pg from 'pg';
import { sums } from './order-digest.js';
import { makeOrder } from './orders.js';

/** The columns that DBWriter gives the orders. */
export const ORDER_COLUMNS = `_id text collate "C", seq bigint, customer text, status text, qty integer, price double precision,
  paid boolean, updated_at timestamptz, tags text[], address jsonb`;

/** Gives `work` a client of a database that has no table `copy`, and no writes waiting for the disk. */
export async function withoutTable<Result>(uri: string, work: (client: pg.Client) => Promise<Result>): Promise<Result> {
  const client = new pg.Client(uri);
  await client.connect();
  try {
    await client.query('drop schema public cascade; create schema public');
    await client.query('checkpoint');
    return await work(client);
  } finally {
    await client.end();
  }
}

/** Its first part does not depend on the size, for a contender that loads only some of the orders. */
export async function digestOfTable(client: pg.Client, expected: number): Promise<string> {
  const [found] = (
    await client.query(
      'select count(*)::float8 as rows, sum(qty)::float8 as qty, sum(round(price::float8 * 100)) as cents from copy',
    )
  ).rows;
  return `${found.rows === expected ? 'all' : 'not all'} rows; ${sums(found)}`;
}

/** Fills the table `copy` with orders that each differ from their document, so that the server has to write every row. */
export async function fillWithStaleOrders(client: pg.Client, size: number): Promise<void> {
  const { customer, status, updated_at, tags, address } = makeOrder(0);
  await client.query(`create table copy (${ORDER_COLUMNS})`);
  await client.query(
    `insert into copy select lpad(to_hex(n), 24, '0'), n, $2, $3, 0, 0, false, $4, $5, $6 from generate_series(0, $1 - 1) n`,
    [size, customer, status, updated_at, tags, address],
  );
  await client.query('alter table copy add primary key (_id)');
  await client.query('vacuum analyze copy');
  await client.query('checkpoint');
}

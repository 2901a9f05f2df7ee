import type { RecordBatch } from 'tidemark';
import { withDriver, withTidemark } from '../connected.js';
import { plainScan } from '../floor.js';
import type { Contender, Scenario } from '../scenario.js';
import { OrderDigest, peer } from '../workloads/order-digest.js';
import { loadOrders, type Order, orderSchema } from '../workloads/orders.js';

const driver = withDriver(async (db, { size, thorough, time }) => {
  const digest = new OrderDigest(thorough);
  await time(async () => {
    for await (const order of db.collection<Order>('orders').find({}, { batchSize: 16_384 })) {
      if (digest.count(order.qty, order.price)) digest.hash(order);
    }
  });
  return digest.finish(size);
});

function tidemark(
  consume: (batch: RecordBatch<Order>, digest: OrderDigest) => void,
  rescues: boolean = false,
): Contender {
  return withTidemark(async ({ DBReader, t, connection }, { size, thorough, time }) => {
    const digest = new OrderDigest(thorough);
    const plain = orderSchema(t);
    const types = Object.fromEntries(plain.fields.map(({ name, type }) => [name, type]));
    const dfSchema = rescues ? (t.struct({ ...types, _rescued: t.rescued() }) as unknown as typeof plain) : plain;
    await time(async () => {
      for await (const batch of await new DBReader({ connection, source: 'orders', dfSchema }).run())
        consume(batch, digest);
    });
    return digest.finish(size);
  });
}

const floor = withDriver(async (db, { time }) => `${await time(() => plainScan(db, 'orders'))} rows`);

const planning = withTidemark(async ({ DBReader, t, connection }, { size, time }) => {
  await time(() => new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t) }).explain());
  return `${size} rows`;
});

function byColumn(batch: RecordBatch<Order>, digest: OrderDigest): void {
  const columns = batch.schema.fields.map(({ name }) => [name, batch.column(name as keyof Order)] as const);
  const [qty, price] = [batch.column('qty').values, batch.column('price').values];
  for (let i = 0; i < batch.numRows; i++) {
    if (digest.count(qty[i], price[i]))
      digest.hash(Object.fromEntries(columns.map(([name, column]) => [name, column.get(i)])) as unknown as Order);
  }
}

function byRow(batch: RecordBatch<Order>, digest: OrderDigest): void {
  for (const order of batch.toRows()) if (digest.count(order.qty, order.price)) digest.hash(order);
}

export const readOrders: Scenario = {
  description: 'Decode every column, sum two, and hash all columns of 1 row in 970.',
  defaultSize: 1_000_000,
  load: loadOrders,
  contenders: {
    driver,
    floor,
    planning,
    batches: tidemark(byColumn),
    rescued: tidemark(byColumn, true),
    rows: tidemark(byRow),
  },
  peers: { pymongoarrow: peer('pymongoarrow'), onETL: peer('onetl-read') },
  comparisons: [
    ['batches', 'driver', 10],
    ['batches', 'floor', 0.85],
    ['batches', 'pymongoarrow', 3],
    ['batches', 'onETL', 6],
    ['rescued', 'batches', 0.87],
    ['rows', 'driver', 4],
    ['planning', 'batches', 10],
  ],
};

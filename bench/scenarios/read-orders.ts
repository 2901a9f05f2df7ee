import { MongoClient } from 'mongodb';
import type { RecordBatch } from 'tidemark';
import type { Contender, Scenario } from '../scenario.js';
import { OrderDigest } from '../workloads/order-digest.js';
import { loadOrders, type Order, orderSchema } from '../workloads/orders.js';

const batchSize = 16_384;

const driver: Contender = async ({ uri, size, thorough, time }) => {
  const client = await MongoClient.connect(uri);
  const digest = new OrderDigest(thorough);
  await time(async () => {
    for await (const order of client.db().collection<Order>('orders').find({}, { batchSize })) {
      if (digest.count(order.qty, order.price)) digest.hash(order);
    }
  });
  await client.close();
  return digest.finish(size);
};

function tidemark(consume: (batch: RecordBatch<Order>, digest: OrderDigest) => void): Contender {
  return async ({ uri, size, thorough, time }) => {
    const { DBReader, MongoDB, t } = await import('tidemark');
    const connection = new MongoDB({ uri });
    await connection.check();
    const digest = new OrderDigest(thorough);
    await time(async () => {
      const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t), options: { batchSize } });
      for await (const batch of await reader.run()) consume(batch, digest);
    });
    await connection.close();
    return digest.finish(size);
  };
}

function byColumn(batch: RecordBatch<Order>, digest: OrderDigest): void {
  const qty = batch.column('qty');
  const price = batch.column('price');
  for (let i = 0; i < batch.numRows; i++) {
    if (!digest.count(qty.get(i), price.get(i))) continue;
    digest.hash({
      _id: batch.column('_id').get(i),
      seq: batch.column('seq').get(i),
      customer: batch.column('customer').get(i),
      status: batch.column('status').get(i),
      qty: qty.get(i),
      price: price.get(i),
      paid: batch.column('paid').get(i),
      updated_at: batch.column('updated_at').get(i),
      tags: batch.column('tags').get(i),
      address: batch.column('address').get(i),
    });
  }
}

function byRow(batch: RecordBatch<Order>, digest: OrderDigest): void {
  for (const order of batch) {
    if (digest.count(order.qty, order.price)) digest.hash(order);
  }
}

export const readOrders: Scenario = {
  description: 'Read every order, sum two columns, and hash all columns of 1 row in 97.',
  defaultSize: 1_000_000,
  load: loadOrders,
  contenders: {
    'driver, for await': driver,
    'tidemark, record batches': tidemark(byColumn),
    'tidemark, row objects': tidemark(byRow),
  },
};

// Stands in for your application: it writes orders with the plain driver.
import { type Collection, Decimal128, ObjectId } from 'mongodb';
import type { Order } from './job.js';

const CUSTOMERS = ['Ada', 'Björn', 'Chiyo', 'Dmitri', 'Eleni', 'Farid', 'Gwen'];
const MINUTE = 60_000;

function makeOrder(n: number, updatedAt: Date): Order {
  return {
    _id: new ObjectId(),
    customer: CUSTOMERS[n % CUSTOMERS.length],
    status: n % 5 === 4 ? 'pending' : 'paid',
    total: new Decimal128(`${10 + ((n * 37) % 240)}.90`),
    items: [{ sku: `SKU-${100 + (n % 60)}`, qty: 1 + (n % 3) }],
    ...(n % 10 === 1 && { note: 'Leave it with the neighbour' }),
    updatedAt,
  };
}

/** Loads one order a minute, up to now. Four in five are paid. */
export async function loadHistory(orders: Collection<Order>, count: number): Promise<void> {
  const start = Date.now() - count * MINUTE;
  await orders.createIndex({ updatedAt: 1 });
  await orders.insertMany(Array.from({ length: count }, (_, n) => makeOrder(n, new Date(start + n * MINUTE))));
}

export async function addOrders(orders: Collection<Order>, count: number): Promise<void> {
  await orders.insertMany(Array.from({ length: count }, (_, n) => makeOrder(n, new Date())));
}

/** Changes the oldest paid orders. A mark sees a change only if it also moves `updatedAt`. */
export async function changeOrders(orders: Collection<Order>, count: number): Promise<void> {
  const oldest = await orders.find({ status: 'paid' }).sort({ updatedAt: 1 }).limit(count).toArray();
  await orders.updateMany(
    { _id: { $in: oldest.map((order) => order._id) } },
    { $set: { note: 'Gift wrap' }, $currentDate: { updatedAt: true } },
  );
}

/** Deletes one paid order, and changes another without moving its `updatedAt`. Gives their ids. */
export async function changeUnseen(orders: Collection<Order>): Promise<{ deleted: ObjectId; edited: ObjectId }> {
  const [deleted, edited] = await orders.find({ status: 'paid' }).sort({ updatedAt: 1 }).limit(2).toArray();
  await orders.deleteOne({ _id: deleted._id });
  await orders.updateOne({ _id: edited._id }, { $set: { note: 'Ring twice' } });
  return { deleted: deleted._id, edited: edited._id };
}

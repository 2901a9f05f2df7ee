import { Double, type Collection, type Db } from 'mongodb';
import type { WriteOptions } from 'tidemark';
import { withDriver, withTidemark } from '../connected.js';
import { plainScan } from '../floor.js';
import { insertFloorOf } from '../insert-floor.js';
import { dumpRestoreOf } from '../peers/dump-restore.js';
import type { Contender, Scenario } from '../scenario.js';
import { digestOfCollection, peer } from '../workloads/order-digest.js';
import { loadOrders, makeOrder, type Order, orderSchema } from '../workloads/orders.js';

type Prepare = (db: Db) => Promise<unknown>;

export const emptyTarget: Prepare = (db) => db.dropCollection('copy').then(() => db.createCollection('copy'));
/** Every document differs from its row, so that the server has to write each. */
const staleTarget: Prepare = (db) =>
  db
    .collection('orders')
    .aggregate([{ $set: { qty: 0 } }, { $out: 'copy' }])
    .toArray();

const ordersOf = (size: number): Order[] => Array.from({ length: size }, (_, n) => makeOrder(n));

function driver(prepare: Prepare, send: (target: Collection<Order>, orders: Order[]) => Promise<unknown>): Contender {
  return withDriver(async (db, { size, time }) => {
    await prepare(db);
    const orders = ordersOf(size);
    await time(async () => {
      for (let start = 0; start < size; start += 512)
        await send(db.collection('copy'), orders.slice(start, start + 512));
    });
    return digestOfCollection(db, 'copy');
  });
}

function writer(prepare: Prepare, options?: WriteOptions): Contender {
  return withTidemark(async ({ DataFrame, DBWriter, t, connection, db }, { size, time }) => {
    await prepare(db);
    const orders = ordersOf(size);
    await time(() => new DBWriter({ connection, target: 'copy', options }).run(DataFrame.from(orders, orderSchema(t))));
    return digestOfCollection(db, 'copy');
  });
}

const bulkWrite = (prepare: Prepare): Contender =>
  driver(prepare, (target, orders) =>
    target.bulkWrite(
      orders.map((order) => ({ replaceOne: { filter: { _id: order._id }, replacement: order, upsert: true } })),
    ),
  );

export const insert: Scenario = {
  description: 'Insert row objects, 512 a request. tidemark is unordered; insertMany is called one at a time.',
  defaultSize: 150_000,
  checksEveryRound: true,
  load: async () => {},
  contenders: {
    insertMany: driver(emptyTarget, (target, orders) => target.insertMany(orders)),
    writer: writer(emptyTarget, { operationType: 'insert', ordered: false }),
  },
  comparisons: [['writer', 'insertMany', 1.5]],
};

function replacing(description: string, prepare: Prepare, target: number): Scenario {
  return {
    description,
    defaultSize: 25_000,
    checksEveryRound: true,
    load: loadOrders,
    contenders: { bulkWrite: bulkWrite(prepare), writer: writer(prepare) },
    comparisons: [['writer', 'bulkWrite', target]],
  };
}

export const replaceNew: Scenario = replacing('Replace by _id, in order, into an empty collection.', emptyTarget, 3);
export const replaceExisting: Scenario = replacing(
  'Replace by _id, in order, where every document exists.',
  staleTarget,
  1,
);

/** The schema makes each price a Double. */
function copiedOrder(n: number): object {
  const order = makeOrder(n);
  return { ...order, price: new Double(order.price) };
}

export const copy: Scenario = {
  description:
    'Copy orders from collection to collection, with default options. The floor is a plain scan together with inserts of ready-made BSON.',
  defaultSize: 300_000,
  checksEveryRound: true,
  load: loadOrders,
  contenders: {
    copy: withTidemark(async ({ DBReader, DBWriter, t, connection, db }, { time }) => {
      await emptyTarget(db);
      const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t) });
      await time(async () => new DBWriter({ connection, target: 'copy' }).run(await reader.run()));
      return digestOfCollection(db, 'copy');
    }),
    floor: withDriver(async (db, { size, time }) => {
      await emptyTarget(db);
      const insert = insertFloorOf(db, 'copy', size, copiedOrder);
      await time(() => Promise.all([plainScan(db, 'orders'), insert()]));
      return digestOfCollection(db, 'copy');
    }),
  },
  peers: {
    onETL: peer('onetl-copy'),
    mongorestore: withDriver(async (db, { uri, time, record }) => {
      await emptyTarget(db);
      record({ peakMB: await time(await dumpRestoreOf(uri, 'orders', 'copy')) });
      return digestOfCollection(db, 'copy');
    }),
  },
  comparisons: [
    ['copy', 'floor', 0.67],
    ['copy', 'mongorestore', 2],
    ['copy', 'onETL', 3],
  ],
};

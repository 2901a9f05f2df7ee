// Spreads a copy over workers. Here two run beside the coordinator; in production each has a machine of its own,
// and calls startWorker() with the same reader.
import { DBReader, DBWriter, IncrementalStrategy, MongoDB, MongoHWMStore, t } from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';

const redis = { url: process.env.REDIS_URL ?? 'redis://localhost:6379' };
const mongo = new MongoDB({ uri: process.env.MONGODB_URI ?? 'mongodb://localhost:27017/shop' });
const reader = new DBReader({
  connection: mongo,
  source: 'orders',
  dfSchema: t.struct({ _id: t.objectId(), status: t.string(), total: t.decimal(), updatedAt: t.timestamp() }),
  hwm: { name: 'orders-distributed', expression: 'updatedAt' },
});
const writer = new DBWriter({ connection: mongo, target: 'orders_copy' });

const workers = [1, 2].map(() =>
  startWorker({ redis, queue: 'etl', jobs: { orders: { reader, handle: (frame) => writer.run(frame) } } }),
);

const store = new MongoHWMStore({ connection: mongo });
const { rows, partitions } = await new IncrementalStrategy({ store }).run(() =>
  runDistributed({ redis, queue: 'etl', job: 'orders', reader }),
);
console.log(`${rows} rows in ${partitions} partitions`);

await Promise.all(workers.map((worker) => worker.close()));
await mongo.close();

// Copies a large collection a month at a time. Stop it whenever you like: the next run goes on where it was.
// The mark lives in MongoDB, so the job needs no disk.
import { DBReader, DBWriter, IncrementalBatchStrategy, MongoDB, MongoHWMStore, t } from 'tidemark';

const mongo = new MongoDB({ uri: process.env.MONGODB_URI ?? 'mongodb://localhost:27017/shop' });
const reader = new DBReader({
  connection: mongo,
  source: 'orders',
  dfSchema: t.struct({ _id: t.objectId(), status: t.string(), total: t.decimal(), updatedAt: t.timestamp() }),
  hwm: { name: 'orders-archive', expression: 'updatedAt' },
});
const writer = new DBWriter({ connection: mongo, target: 'orders_archive' });

const store = new MongoHWMStore({ connection: mongo });
await new IncrementalBatchStrategy({ store, start: '2020-01-01', step: { months: 1 } }).run(async () => {
  const frame = await reader.run();
  const { rows } = await writer.run(frame);
  console.log(`${rows} rows up to`, frame.window.upper?.value);
});
await mongo.close();

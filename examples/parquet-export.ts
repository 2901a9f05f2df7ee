// Adds a Parquet file of the new and changed orders to ./lake/orders. Orders that do not fit are printed and left out.
import { DBReader, FileDFWriter, FileHWMStore, IncrementalStrategy, MongoDB, t } from 'tidemark';

const mongo = new MongoDB({ uri: process.env.MONGODB_URI ?? 'mongodb://localhost:27017/shop' });
const reader = new DBReader({
  connection: mongo,
  source: 'orders',
  dfSchema: t.struct({ _id: t.objectId(), status: t.string(), total: t.decimal(12, 2), updatedAt: t.timestamp() }),
  hwm: { name: 'orders-lake', expression: 'updatedAt' },
  options: { mode: 'dropMalformed', onMalformed: ({ id, path, found }) => console.error(id, path, found) },
});
const writer = new FileDFWriter({ path: './lake/orders', format: 'parquet' });

const { rows, files } = await new IncrementalStrategy({ store: new FileHWMStore({ path: './state' }) }).run(async () =>
  writer.run(await reader.run()),
);
console.log(`${rows} rows in`, files);
await mongo.close();

import mongoose from 'mongoose';
import { DBReader, MongoDB, SamplePartitioner, t } from 'tidemark';

const connection = new MongoDB({ client: mongoose.connection.getClient(), database: 'shop' });
new MongoDB({ uri: 'mongodb://localhost/shop', clientFactory: (uri) => new mongoose.mongo.MongoClient(uri) });
// @ts-expect-error A connection is not its client.
new MongoDB({ client: mongoose.connection, database: 'shop' });

new DBReader({
  connection,
  source: 'orders',
  dfSchema: t.struct({ _id: t.objectId(), shop: t.objectId() }),
  where: { _id: { $gt: new mongoose.Types.ObjectId() }, shop: new mongoose.Types.ObjectId() },
  options: { partitioner: new SamplePartitioner({ sizeMB: 1 }) },
});

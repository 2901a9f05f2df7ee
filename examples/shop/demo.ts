import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Collection, MongoClient } from 'mongodb';
import { DBReader, FileHWMStore, MongoDB } from 'tidemark';
import { copyPaidOrders, type Job, Order } from './job.js';
import { addOrders, changeOrders, loadHistory } from './shop.js';

/** Runs the job three times, in two collections of its own that it drops at the end. */
export async function runDemo(uri: string): Promise<void> {
  const client = new MongoClient(uri);
  const db = client.db();
  const mongo = new MongoDB({ uri, database: db.databaseName });
  try {
    await mongo.check();
    // Random names, so that nothing already in the database is touched.
    const prefix = `tidemark_demo_${randomBytes(6).toString('hex')}`;
    const [source, target] = [`${prefix}_orders`, `${prefix}_paid_orders`];
    // A real job keeps this folder: it is what the next run starts from.
    const path = await mkdtemp(join(tmpdir(), 'tidemark-demo-'));
    try {
      await runThreeTimes({ mongo, store: new FileHWMStore({ path }), source, target }, db.collection<Order>(source));
    } finally {
      await rm(path, { recursive: true });
      await Promise.all([db.dropCollection(source), db.dropCollection(target)]);
    }
  } finally {
    await Promise.all([mongo.close(), client.close()]);
  }
}

async function runThreeTimes(job: Job, orders: Collection<Order>): Promise<void> {
  await loadHistory(orders, 10_000);
  console.log('Run 1: the shop has 10000 orders, 8000 of them paid.');
  await copyPaidOrders(job);

  await addOrders(orders, 250);
  await changeOrders(orders, 40);
  console.log('\nRun 2: 200 more orders are paid, and 40 old ones have changed.');
  await copyPaidOrders(job);

  console.log('\nRun 3: nothing has happened.');
  await copyPaidOrders(job);

  // Without a mark, a reader reads the whole collection.
  const copy = await new DBReader({ connection: job.mongo, source: job.target, dfSchema: Order }).run();
  const rows: Order[] = await copy.toArray();
  console.log(`\nThe copy holds ${rows.length} orders, such as:`);
  for (const row of [rows[0], rows[rows.length - 1]]) console.log(row);
}

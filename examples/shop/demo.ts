import { randomBytes } from 'node:crypto';
import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { type Collection, type Db, MongoClient } from 'mongodb';
import { DBReader, FileHWMStore, MongoDB } from 'tidemark';
import { copyPaidOrders, type Job, mirrorPaidOrders, Order, verifyMirror } from './job.js';
import { showNewField } from './new-field.js';
import { addOrders, changeOrders, changeUnseen, loadHistory } from './shop.js';

/** Copies a shop by a field and by its change stream, and verifies it, in three collections of its own that it drops at the end. */
export async function runDemo(uri: string): Promise<void> {
  const client = new MongoClient(uri);
  const db = client.db();
  const mongo = new MongoDB({ uri, database: db.databaseName });
  try {
    await mongo.check();
    // Random names, so that nothing already in the database is touched.
    const prefix = `tidemark_demo_${randomBytes(6).toString('hex')}`;
    const [source, target, mirror] = ['orders', 'paid_orders', 'mirror'].map((name) => `${prefix}_${name}`);
    // A real job keeps this folder: it is what the next run starts from.
    const path = await mkdtemp(join(tmpdir(), 'tidemark-demo-'));
    try {
      const job = { mongo, store: new FileHWMStore({ path }), source, target };
      await runThreeTimes(job, db.collection<Order>(source));
      if (await hasChangeStream(db)) {
        await followChanges({ ...job, target: mirror }, db);
        await checkMirror({ ...job, target: mirror }, db.collection<Order>(mirror));
        await showNewField(uri, db.collection(source), path);
      }
    } finally {
      await rm(path, { recursive: true });
      await Promise.all([source, target, mirror].map((name) => db.dropCollection(name).catch(() => {})));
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

async function hasChangeStream(db: Db): Promise<boolean> {
  console.log('\nA mark on updatedAt cannot see a delete, or an update that forgets the field. The change stream can.');
  const { setName, msg } = await db.command({ hello: 1 });
  if (setName || msg === 'isdbgrid') return true;
  console.log('This server has none, since it is no replica set.');
  return false;
}

async function followChanges(job: Job, db: Db): Promise<void> {
  console.log('\nRun 4: a first copy into a mirror, which follows the change stream.');
  await mirrorPaidOrders(job);

  const { deleted, edited } = await changeUnseen(db.collection<Order>(job.source));
  console.log('\nRun 5: one order is deleted, and one gets the note "Ring twice" but no new updatedAt.');
  await mirrorPaidOrders(job);

  const mirror = db.collection<Order>(job.target);
  const [gone, changed] = await Promise.all([deleted, edited].map((_id) => mirror.findOne({ _id })));
  console.log(
    `\nIn the mirror the one is ${gone ? 'still there' : 'gone'}, and the other's note is "${changed?.note}".`,
  );
}

async function checkMirror(job: Job, mirror: Collection<Order>): Promise<void> {
  await mirror.updateOne({}, { $inc: { 'items.0.qty': 1 } });
  console.log('\nSomeone changes one quantity in the mirror. verify finds it, and repairs it.');
  await verifyMirror(job, true);

  console.log('\nA last verify compares every value of the mirror with its source.');
  await verifyMirror(job, false);
}

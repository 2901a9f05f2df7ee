import { mkdtemp, rm } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { Timestamp, type ChangeStreamOptions, type Db, type Document } from 'mongodb';
import type { ChangeStreamStrategy, HWMInput } from 'tidemark';
import { withDriver, withTidemark, type Library } from '../connected.js';
import type { Contender, Scenario } from '../scenario.js';
import { digestOfCollection } from '../workloads/order-digest.js';
import { loadOrders, makeOrder, type Order, orderSchema } from '../workloads/orders.js';
import { emptyTarget } from './writes.js';

const hwm = { name: 'orders' };

/** The mark from before the backlog, which every round starts from. */
const markBefore = async (db: Db): Promise<HWMInput> => (await db.collection('before').findOne())!.mark;

function watching(stages: Document[], options: ChangeStreamOptions): Contender {
  return withDriver(async (db, { size, time }) => {
    const { t, i } = (await markBefore(db)).value as Timestamp;
    const settings = { ...options, batchSize: 8192, startAtOperationTime: new Timestamp({ t, i: i + 1 }) };
    let [rows, qty] = [0, 0];
    await time(async () => {
      for await (const event of db.collection('orders').watch<Order, { fullDocument?: Order }>(stages, settings)) {
        qty += event.fullDocument?.qty ?? 0;
        if (++rows === size) break;
      }
    });
    return `${rows} changes${options.fullDocument ? `; qty ${qty}` : ''}`;
  });
}

export const changeBacklog: Scenario = {
  description: 'Catch up on one update to each order. The floor is watch projected to keys, which reads no document.',
  defaultSize: 200_000,
  isLong: true,
  checksEveryRound: true,
  async load(db, size) {
    await loadOrders(db, size);
    const { ChangeStreamStrategy, DBReader, MemoryHWMStore, MongoDB, t } = await import('tidemark');
    const [store, connection] = [new MemoryHWMStore(), new MongoDB({ client: db.client, database: db.databaseName })];
    const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t), hwm });
    await new ChangeStreamStrategy({ store, start: 'now' }).run(async () => (await reader.run()).toArray());
    await db.collection('before').insertOne({ mark: await store.get(hwm.name) }, { ignoreUndefined: true });
    // Through an index on another field, so that the updates do not come in the order of their ids.
    await db.collection('orders').createIndex({ customer: 1 });
    await db.collection('orders').updateMany({}, { $inc: { qty: 1 } }, { hint: { customer: 1 } });
  },
  contenders: {
    updateLookup: watching([], { fullDocument: 'updateLookup' }),
    floor: watching([{ $project: { documentKey: 1 } }], {}),
    batches: withTidemark(async ({ ChangeStreamStrategy, DBReader, MemoryHWMStore, t, connection, db }, { time }) => {
      const store = new MemoryHWMStore();
      await store.set(await markBefore(db), undefined);
      const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t), hwm });
      let [rows, qty] = [0, 0];
      await time(() =>
        new ChangeStreamStrategy({ store }).run(async () => {
          const frame = await reader.run();
          for await (const batch of frame) {
            rows += batch.numRows;
            for (const value of batch.column('qty').values) qty += value;
          }
          await frame.deletedIds();
        }),
      );
      return `${rows} changes; qty ${qty}`;
    }),
  },
  comparisons: [
    ['batches', 'updateLookup', 4],
    ['batches', 'floor', 0.56],
  ],
};

/** Gives `work` a strategy with its default options, whose mark is in a file. */
export async function withChanges<Result>(
  { ChangeStreamStrategy, FileHWMStore }: Library,
  work: (strategy: ChangeStreamStrategy) => Promise<Result>,
): Promise<Result> {
  const path = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
  return work(new ChangeStreamStrategy({ store: new FileHWMStore({ path }) })).finally(() =>
    rm(path, { recursive: true }),
  );
}

function copying(followsChanges: boolean): Contender {
  return withTidemark(async (library, { time }) => {
    const { DBReader, DBWriter, t, connection, db } = library;
    await emptyTarget(db);
    const reader = new DBReader({
      connection,
      source: 'orders',
      dfSchema: orderSchema(t),
      ...(followsChanges && { hwm }),
    });
    const writer = new DBWriter({ connection, target: 'copy' });
    const copy = async (): Promise<unknown> => writer.run(await reader.run());
    await withChanges(library, (strategy) => time(() => (followsChanges ? strategy.run(copy) : copy())));
    return digestOfCollection(db, 'copy');
  });
}

export const firstCopy: Scenario = {
  description: "Copy orders to a collection, as a snapshot and as a change stream's first copy.",
  defaultSize: 300_000,
  isLong: true,
  checksEveryRound: true,
  load: loadOrders,
  contenders: { snapshot: copying(false), 'first copy': copying(true) },
  comparisons: [['first copy', 'snapshot', 0.8]],
};

const CHANGES_PER_SECOND = 2000;
const CHANGES_PER_REQUEST = 20;

/** Updates each order once, on a fixed schedule, and stamps it with the time at which it was due. */
async function makeTraffic(db: Db, size: number): Promise<void> {
  const start = Date.now();
  const requests: Promise<unknown>[] = [];
  for (let first = 0; first < size; first += CHANGES_PER_REQUEST) {
    const due = start + (1000 * first) / CHANGES_PER_SECOND;
    await setTimeout(Math.max(0, due - Date.now()));
    const updates = Array.from({ length: Math.min(CHANGES_PER_REQUEST, size - first) }, (_, n) => ({
      updateOne: { filter: { _id: makeOrder(first + n)._id }, update: { $set: { updated_at: new Date(due) } } },
    }));
    requests.push(db.collection('orders').bulkWrite(updates, { ordered: false }));
  }
  await Promise.all(requests);
}

export const changeLatency: Scenario = {
  description: `Follow ${CHANGES_PER_SECOND} updates a second into a collection. The seconds are those within which 99% of them were written there, and should be at most 1.`,
  defaultSize: 30_000,
  isLong: true,
  checksEveryRound: true,
  load: loadOrders,
  contenders: {
    follow: withTidemark(async (library, { size, record }) => {
      const { DBReader, DBWriter, t, connection, db } = library;
      await emptyTarget(db);
      const reader = new DBReader({ connection, source: 'orders', dfSchema: orderSchema(t), hwm });
      const writer = new DBWriter({ connection, target: 'copy' });
      const delays: number[] = [];
      await withChanges(library, async (strategy) => {
        await strategy.run(async () => writer.run(await reader.run()));
        const stop = new AbortController();
        const block = async (): Promise<void> => {
          const stamps: number[] = [];
          await writer.run((await reader.run()).filter((order) => stamps.push(order.updated_at.getTime())));
          for (const stamp of stamps) delays.push(Date.now() - stamp);
          if (delays.length >= size) stop.abort();
        };
        await Promise.all([strategy.follow(block, { signal: stop.signal }), makeTraffic(db, size)]);
      });
      record({ seconds: delays.sort((a, b) => a - b)[Math.ceil(0.99 * delays.length) - 1] / 1000 });
      return `${delays.length} changes`;
    }),
  },
  comparisons: [],
};

import { execFileSync } from 'node:child_process';
import { setTimeout } from 'node:timers/promises';
import { loadDocuments, withTidemark } from '../connected.js';
import type { Scenario } from '../scenario.js';
import { loadOrders, makeOrder, orderSchema } from '../workloads/orders.js';

export const largeDocuments: Scenario = {
  description:
    'Read documents of 5 MB with a consumer that takes 100 ms for each batch. The peak should stay under 450 MB.',
  defaultSize: 200,
  isLong: true,
  load: (db, size) => loadDocuments(db, 'large', size, (n) => ({ text: String(n % 10).repeat(5_000_000) }), 2),
  contenders: {
    batches: withTidemark(async ({ DBReader, t, connection }, { time }) => {
      const frame = await new DBReader({ connection, source: 'large', dfSchema: t.struct({ text: t.string() }) }).run();
      await time(async () => {
        for await (const batch of frame) await setTimeout(100, batch);
      });
      return `${frame.stats.rows} rows`;
    }),
  },
  comparisons: [],
};

export const smallWindow: Scenario = {
  description: 'Read a window of 1,000 orders on an indexed date, and print what the server examined for it.',
  defaultSize: 1_000_000,
  isLong: true,
  async load(db, size) {
    await loadOrders(db, size);
    await db.collection('orders').createIndex({ updated_at: 1 });
  },
  contenders: {
    window: withTidemark(
      async ({ DBReader, IncrementalStrategy, MemoryHWMStore, t, connection, db }, { size, time }) => {
        const reader = new DBReader({
          connection,
          source: 'orders',
          dfSchema: orderSchema(t),
          hwm: { name: 'orders', expression: 'updated_at' },
        });
        const strategy = new IncrementalStrategy({
          store: new MemoryHWMStore(),
          start: makeOrder(Math.max(0, size - 1000)).updated_at,
        });
        await db.dropCollection('system.profile');
        await db.command({ profile: 2 });
        await time(() => strategy.run(async () => (await reader.run()).toArray()));
        await db.command({ profile: 0 });
        const sums = { _id: null, keys: { $sum: '$keysExamined' }, documents: { $sum: '$docsExamined' } };
        const [{ keys, documents }] = await db
          .collection('system.profile')
          .aggregate([{ $group: sums }])
          .toArray();
        return `${keys} keys and ${documents} documents examined`;
      },
    ),
  },
  comparisons: [],
};

export const importTime: Scenario = {
  description: 'Import tidemark in a new process that has imported mongodb. It should take at most 0.15 s.',
  defaultSize: 1,
  checksEveryRound: true,
  load: async () => {},
  contenders: {
    import: async ({ record }) => {
      const program =
        "await import('mongodb'); const start = performance.now(); await import('tidemark'); console.log(performance.now() - start);";
      record({
        seconds:
          Number(
            execFileSync(process.execPath, ['--input-type=module', '--eval', program], { env: { NO_COLOR: '1' } }),
          ) / 1000,
      });
      return 'imported';
    },
  },
  comparisons: [],
};

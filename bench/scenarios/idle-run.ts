import type { Contender, Scenario } from '../scenario.js';
import { loadOrders, makeOrder, orderSchema } from '../workloads/orders.js';

const RUNS = 200;
const WARM_UP_RUNS = 50;

const tenthOf = (size: number): number => Math.ceil(size / 10);

function idleRuns(source: string, countOf: (size: number) => number): Contender {
  return async ({ uri, size, time }) => {
    const { DBReader, IncrementalStrategy, MemoryHWMStore, MongoDB, t } = await import('tidemark');
    const connection = new MongoDB({ uri });
    // A store on disk would add the same cost to both sides, and so hide a difference.
    const store = new MemoryHWMStore();
    const hwm = { name: 'orders', expression: 'updated_at' } as const;
    const reader = new DBReader({ connection, source, dfSchema: orderSchema(t), hwm });

    async function rowsOf(runs: number): Promise<number> {
      let rows = 0;
      for (let run = 0; run < runs; run++) {
        await new IncrementalStrategy({ store }).run(async () => {
          for await (const batch of await reader.run()) rows += batch.numRows;
        });
      }
      return rows;
    }

    const count = countOf(size);
    const delivered = await rowsOf(1 + WARM_UP_RUNS);
    const mark = (await store.get(hwm.name))?.value;
    if (delivered !== count || Number(mark) !== makeOrder(count - 1).updated_at.getTime())
      throw new Error(`${source}: ${delivered} of ${count} rows were read, and the mark is ${mark}.`);

    await time(async () => {
      const rows = await rowsOf(RUNS);
      if (rows > 0) throw new Error(`${source}: runs with nothing new to find gave ${rows} rows.`);
    });
    await connection.close();
    return `nothing new in ${RUNS} runs`;
  };
}

export const idleRun: Scenario = {
  description: `Make ${RUNS} incremental runs that find nothing new, on an indexed date field.`,
  defaultSize: 1_000_000,
  isLong: true,
  comparisons: [['all the documents', 'a tenth of the documents', 0.83]],
  async load(db, size) {
    await loadOrders(db, tenthOf(size));
    await db.renameCollection('orders', 'fewer_orders');
    await loadOrders(db, size);
    for (const name of ['fewer_orders', 'orders']) await db.collection(name).createIndex({ updated_at: 1 });
  },
  contenders: {
    'a tenth of the documents': idleRuns('fewer_orders', tenthOf),
    'all the documents': idleRuns('orders', (size) => size),
  },
};

import { setTimeout } from 'node:timers/promises';
import { loadDocuments } from '../connected.js';
import type { Contender, Scenario } from '../scenario.js';
import { digestOfTable } from '../workloads/order-table.js';
import { loadOrders, makeOrder, orderSchema } from '../workloads/orders.js';
import { run, withTableJob, type JobWork } from '../workloads/table-job.js';

type Policy = 'rescue' | 'evolve';

const POLL_MS = 10;

/** A job that follows the orders into the new table `copy`, and each of `others` into a table of its name. */
function withJob(onSchemaChange: Policy, others: readonly string[], work: JobWork): Contender {
  return withTableJob(({ t }, connection) => {
    const fields = Object.fromEntries(orderSchema(t).fields.map(({ name, type }) => [name, type]));
    const dfSchema = t.struct({ ...fields, _rescued: t.rescued() });
    const streams = ['orders', ...others].map((source) => ({
      reader: { source, dfSchema, hwm: { name: source } },
      writer: { connection, target: source === 'orders' ? 'copy' : source },
    }));
    return { defaults: { onSchemaChange }, streams };
  }, work);
}

function withNothingToLearn(description: string, contender: (policy: Policy) => Contender): Scenario {
  return {
    description,
    defaultSize: 300_000,
    isLong: true,
    needsPostgres: true,
    checksEveryRound: true,
    load: loadOrders,
    contenders: { rescue: contender('rescue'), evolve: contender('evolve') },
    comparisons: [['evolve', 'rescue', 0.95]],
  };
}

export const evolveCopy = withNothingToLearn("A job's first copy into a table, with nothing to learn.", (policy) =>
  withJob(policy, [], async (job, client, _, { size, time }) => {
    await time(() => run(job));
    return digestOfTable(client, size);
  }),
);

export const evolveBacklog = withNothingToLearn(
  'A job catches up on one update to each order, into a table, with nothing to learn.',
  (policy) =>
    withJob(policy, [], async (job, client, { db }, { size, time }) => {
      await run(job);
      await db.collection('orders').updateMany({}, { $currentDate: { updated_at: true } });
      await time(() => run(job));
      return digestOfTable(client, size);
    }),
);

/** Changes an order and, at the same moment, a document of another stream. It gives the time until one of them shows. */
function changing(change: object, shows: string, measured: 'orders' | 'others'): Contender {
  return withJob('evolve', ['others'], async (job, client, { db }, { record }) => {
    const { _id, qty } = makeOrder(0);
    const until = async (test: string): Promise<number> => {
      const deadline = performance.now() + 120_000;
      while ((await client.query(test)).rowCount === 0) {
        if (performance.now() > deadline) throw new Error(`No row came for: ${test}`);
        await setTimeout(POLL_MS);
      }
      return performance.now();
    };
    const arrival = (table: string, test: string): Promise<number> =>
      until(`select from ${table} t where _id = '${_id}' and _rescued is null and ${test}`);
    await run(job);
    const stop = new AbortController();
    const ended = job.follow({ signal: stop.signal });
    try {
      await setTimeout(2000);
      const start = performance.now();
      await db.collection('orders').updateOne({ _id }, { $set: change });
      await db.collection('others').updateOne({ _id }, { $set: { qty: -1 } });
      const end = await (measured === 'orders' ? arrival('copy', shows) : arrival('others', 'qty = -1'));
      record({ seconds: (end - start) / 1000 });
      await arrival('copy', shows);
    } finally {
      stop.abort();
      await ended;
      for (const name of ['orders', 'others'])
        await db.collection(name).updateOne({ _id }, { $set: { qty }, $unset: { coupon: 1 } });
    }
    return 'arrived';
  });
}

const NEW_FIELD = [{ coupon: 'SPRING' }, `to_jsonb(t)->>'coupon' = 'SPRING'`] as const;
const WIDER_NUMBER = [{ qty: 9.5 }, 'qty = 9.5'] as const;

export const evolveLatency: Scenario = {
  description:
    'The seconds from a change to its value in a table, under a follower. A new field should take at most 5. A wider number rewrites the table. Each "beside" is a change that another stream of the job gets at the same moment.',
  defaultSize: 300_000,
  isLong: true,
  needsPostgres: true,
  checksEveryRound: true,
  async load(db, size) {
    await loadOrders(db, size);
    await loadDocuments(db, 'others', 100, makeOrder);
  },
  contenders: {
    'known field': changing({ qty: -1 }, 'qty = -1', 'orders'),
    'new field': changing(...NEW_FIELD, 'orders'),
    'beside a new field': changing(...NEW_FIELD, 'others'),
    'wider number': changing(...WIDER_NUMBER, 'orders'),
    'beside a wider number': changing(...WIDER_NUMBER, 'others'),
  },
  comparisons: [],
};

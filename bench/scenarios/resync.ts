import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type { Db } from 'mongodb';
import type { Job } from 'tidemark';
import { withTidemark } from '../connected.js';
import type { Contender, Scenario, Trial } from '../scenario.js';
import { loadOrders, orderSchema } from '../workloads/orders.js';
import { COLLECTION, fillBy, TABLE, type Place } from './verify.js';

/** A contender that gets a job which follows the orders into `copy`. */
function withJob(work: (job: Job, db: Db, trial: Trial) => Promise<string>): Contender {
  return withTidemark(async ({ loadJob, t, db }, trial) => {
    const { uri, postgresUri } = trial;
    const folder = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
    const stream = {
      reader: { source: 'orders', dfSchema: { file: 'orders.json' }, hwm: { name: 'orders' } },
      writer: { connection: { uri: postgresUri ?? uri }, target: 'copy' },
    };
    await writeFile(join(folder, 'orders.json'), JSON.stringify(orderSchema(t)));
    await writeFile(join(folder, 'job.yml'), JSON.stringify({ store: { collection: 'marks' }, streams: [stream] }));
    const job = await loadJob(join(folder, 'job.yml'), { uri });
    return work(job, db, trial).finally(() => job.close().then(() => rm(folder, { recursive: true })));
  });
}

async function spoilEveryHundredth(db: Db, { postgresUri }: Trial): Promise<void> {
  if (!postgresUri)
    return void (await db.collection('copy').updateMany({ seq: { $mod: [100, 0] } }, { $set: { qty: -1 } }));
  const client = new (await import('pg')).Client(postgresUri);
  await client.connect();
  await client.query('update copy set qty = -1 where seq % 100 = 0').finally(() => client.end());
}

function resyncing(scenario: string, target: string, { empty, count }: Place): Scenario {
  const finding = (call: 'verify' | 'resync'): Contender =>
    withJob(async (job, db, trial) => {
      if ((await count(db, trial)) === 0) await fillBy(scenario, 'copy', trial);
      await spoilEveryHundredth(db, trial);
      const [{ rows, different, repaired }] = (await trial.time(() => job[call]())).streams;
      return `${rows} rows; ${call === 'verify' ? different : repaired} wrong`;
    });
  return {
    description: `Resync ${target} of orders of which 1% differ, against a verify. The peak should stay under 300 MB.`,
    defaultSize: 1_000_000,
    isLong: true,
    checksEveryRound: true,
    load: loadOrders,
    contenders: {
      copy: withJob(async (job, db, trial) => {
        await empty(db, trial);
        await db.collection('marks').deleteMany({});
        const [result] = (await trial.time(() => job.run())).streams;
        if (!result.ok) throw result.error;
        return `${result.rows} rows`;
      }),
      verify: finding('verify'),
      resync: finding('resync'),
    },
    comparisons: [['resync', 'verify', 0.67]],
  };
}

export const resyncCollection: Scenario = resyncing('resync-collection', 'a collection', COLLECTION);

export const resyncPostgres: Scenario = { ...resyncing('resync-postgres', 'a table', TABLE), needsPostgres: true };

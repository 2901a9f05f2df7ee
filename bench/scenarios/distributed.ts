import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startRedis } from '../../servers/redis.js';
import { withDriver } from '../connected.js';
import type { Contender, Scenario } from '../scenario.js';
import { loadOrders } from '../workloads/orders.js';
import { emptyTarget } from './writes.js';

const alone = withDriver(async (db, { uri, size, time }) => {
  await emptyTarget(db);
  const { connection, reader, writer } = (await import('../partition-worker.js')).partsOf(uri);
  await connection.check();
  await time(async () => writer.run(await reader.run()));
  await connection.close();
  return `${(await db.collection('copy').countDocuments()) === size ? size : 'too few'} rows`;
});

function onWorkers(job: 'copy' | 'wait', count: number): Contender {
  return withDriver(async (db, { uri, record }) => {
    const [{ partsOf }, { runDistributed }, { host, port, stop }] = await Promise.all([
      import('../partition-worker.js'),
      import('tidemark/bullmq'),
      startRedis(),
      emptyTarget(db),
    ]);
    const workers = Array.from({ length: count }, () =>
      fork(new URL('../partition-worker.js', import.meta.url), [JSON.stringify({ uri, port })]),
    );
    const { connection, reader } = partsOf(uri);
    await Promise.all([connection.check(), import('bullmq'), ...workers.map((worker) => once(worker, 'message'))]);
    const start = performance.now();
    const { rows } = await runDistributed({ redis: { host, port }, queue: 'bench', job, reader });
    const seconds = (performance.now() - start) / 1000;
    const peaks = await Promise.all(
      workers.map(async (worker) => (worker.send('end'), await once(worker, 'message'))[0]),
    );
    record({ seconds, peakMB: Math.max(...peaks) });
    await Promise.all([connection.close(), stop()]);
    return `${rows} rows`;
  });
}

export const distributed: Scenario = {
  description: 'Copy orders in 8 partitions, or wait 20 µs for each. The peak memory is that of a worker.',
  defaultSize: 250_000,
  isLong: true,
  load: loadOrders,
  contenders: {
    'one process': alone,
    'one worker': onWorkers('copy', 1),
    'one waiting worker': onWorkers('wait', 1),
    'two waiting workers': onWorkers('wait', 2),
  },
  comparisons: [
    ['one worker', 'one process', 0.83],
    ['two waiting workers', 'one waiting worker', 1.7],
  ],
};

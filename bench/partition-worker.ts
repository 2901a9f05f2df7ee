// A worker for the distributed scenario. It ends at a message, and answers with its peak memory.
import { setTimeout } from 'node:timers/promises';
import { DBReader, DBWriter, MongoDB, PaginateByCountPartitioner, t, type DataFrame } from 'tidemark';
import { startWorker } from 'tidemark/bullmq';
import { orderSchema } from './workloads/orders.js';

export function partsOf(uri: string): { connection: MongoDB; reader: DBReader; writer: DBWriter } {
  const connection = new MongoDB({ uri });
  const reader = new DBReader({
    connection,
    source: 'orders',
    dfSchema: orderSchema(t),
    options: { partitioner: new PaginateByCountPartitioner({ count: 8 }) },
  });
  return { connection, reader, writer: new DBWriter({ connection, target: 'copy' }) };
}

async function waitOnEachBatch(frame: DataFrame): Promise<void> {
  for await (const batch of frame) await setTimeout(batch.numRows / 50);
}

if (process.send) {
  const { uri, port } = JSON.parse(process.argv[2]);
  const { connection, reader, writer } = partsOf(uri);
  await connection.check();
  startWorker({
    redis: { host: '127.0.0.1', port },
    queue: 'bench',
    jobs: { copy: { reader, handle: (frame) => writer.run(frame) }, wait: { reader, handle: waitOnEachBatch } },
  });
  process.once('message', () => process.send!((process.resourceUsage().maxRSS * 1024) / 1e6, () => process.exit()));
  process.once('disconnect', () => process.exit());
  process.send('ready');
}

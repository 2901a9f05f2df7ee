import process from 'node:process';
import { tableFromIPC, tableToIPC } from 'apache-arrow';
import { DBReader, DBWriter, MongoDB, SnapshotStrategy, t } from 'tidemark';
import { toArrowTable } from 'tidemark/arrow';
import { runDistributed, startWorker } from 'tidemark/bullmq';

async function main([uri, url]) {
  const connection = new MongoDB({ uri });
  const reader = new DBReader({ connection, source: 'items', dfSchema: t.struct({ _id: t.integer() }) });
  const handle = (frame) => new DBWriter({ connection, target: 'copy' }).run(frame);
  const channel = { redis: { url }, queue: 'etl' };
  const worker = startWorker({ ...channel, jobs: { items: { reader, handle } } });
  await new SnapshotStrategy().run(() => runDistributed({ ...channel, job: 'items', reader }));
  await worker.close();

  const table = tableFromIPC(tableToIPC(await toArrowTable(await reader.run())));
  process.stdout.write(JSON.stringify({ ids: [...table.getChild('_id')] }));
  await connection.close();
}

void main(process.argv.slice(2));

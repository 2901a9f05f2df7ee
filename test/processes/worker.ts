// A worker that copies `items`, and pauses in its first partition to be killed; or a coordinator that pauses likewise.
import {
  DBReader,
  DBWriter,
  FileHWMStore,
  IncrementalStrategy,
  MongoDB,
  PaginateByCountPartitioner,
  t,
} from 'tidemark';
import { runDistributed, startWorker } from 'tidemark/bullmq';
import { input, pause } from './parent.js';

const { uri, redis, queue, state } = input<any>();
const connection = new MongoDB({ uri });
const options = { partitioner: new PaginateByCountPartitioner({ count: 4 }) };
const reader = new DBReader({
  connection,
  source: 'items',
  dfSchema: t.struct({ _id: t.integer(), v: t.integer() }),
  hwm: { name: 'a', expression: '_id' },
  options,
});

if (state) {
  await new IncrementalStrategy({ store: new FileHWMStore({ path: state }) }).run(() =>
    runDistributed({ redis, queue, job: 'items', reader, onProgress: () => pause('coordinating') }),
  );
} else {
  const writer = new DBWriter({
    connection,
    target: 'copy',
    options: { maxBatchSize: 3, onProgress: () => pause('writing') },
  });
  startWorker({
    redis,
    queue,
    lockDurationMs: 1000,
    jobs: { items: { reader, handle: (frame) => writer.run(frame) } },
  });
}

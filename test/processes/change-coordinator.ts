// A coordinator of the changes of `items`, which waits for workers until it is killed.
import { ChangeStreamStrategy, DBReader, FileHWMStore, MongoDB, t } from 'tidemark';
import { runDistributed } from 'tidemark/bullmq';
import { input } from './parent.js';

const { uri, redis, queue, state } = input<any>();
const reader = new DBReader({
  connection: new MongoDB({ uri }),
  source: 'items',
  dfSchema: t.struct({ _id: t.integer(), n: t.integer() }),
  hwm: { name: 'items' },
});

await new ChangeStreamStrategy({ store: new FileHWMStore({ path: state }) }).run(() =>
  runDistributed({ redis, queue, job: 'items', reader }),
);

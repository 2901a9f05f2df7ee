// Takes one batch, waits on a timer of its own, takes `more`, and leaves the iterator open.
import { setTimeout } from 'node:timers/promises';
import { DBReader, MongoDB, t } from 'tidemark';
import { input, report } from './parent.js';

const { uri, more } = input<{ uri: string; more: number }>();
const reader = new DBReader({
  connection: new MongoDB({ uri, keepAliveMs: 0 }),
  source: 'items',
  dfSchema: t.struct({ _id: t.integer() }),
  options: { batchSize: 10 },
});
const batches = (await reader.run())[Symbol.asyncIterator]();
let rows = (await batches.next()).value.numRows;
await setTimeout(500);
for (let step = 0; step < more; step++) rows += (await batches.next()).value.numRows;
report(rows);

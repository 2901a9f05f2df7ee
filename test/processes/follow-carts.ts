// Follows `carts` into a table with child tables. Reports each window as it is about to be written.
import { ChangeStreamStrategy, DBReader, DBWriter, FileHWMStore, MongoDB } from 'tidemark';
import { Postgres } from 'tidemark/postgres';
import { Cart } from '../targets/postgres/carts.js';
import type { Follower } from './follow-stock.js';
import { input, pause, report } from './parent.js';

const { uri, state, address, leaseMs, pausesAt } = input<Follower>();
const reader = new DBReader({
  connection: new MongoDB({ uri }),
  source: 'carts',
  dfSchema: Cart,
  hwm: { name: 'carts' },
  options: { batchSize: 16 },
});
const connection = new Postgres({ uri: address });
const writer = new DBWriter({ connection, target: 'carts', options: { nested: 'tables' } });
const store = new FileHWMStore({ path: state });
await new ChangeStreamStrategy({ store, leaseMs, maxChanges: 100, intervalMs: 20 }).follow(async ({ index }) => {
  const frame = await reader.run();
  report(frame.window.upper ? 'changes' : 'first copy');
  await writer.run(frame);
  if (index === pausesAt) pause('written');
});

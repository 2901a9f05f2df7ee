// Copies `items` to a folder under a change mark and a clock far ahead, and pauses at the named moment to be killed.
import { ChangeStreamStrategy, DBReader, FileDFWriter, FileHWMStore, MongoDB, t } from 'tidemark';
import { input, pause } from './parent.js';

const { uri, state, path, moment } = input<Record<string, string>>();
const reach = (name: string) => name === moment && pause(name);
Date.now = () => Date.parse('2100-01-01');

const reader = new DBReader({
  connection: new MongoDB({ uri }),
  source: 'items',
  dfSchema: t.struct({ _id: t.integer(), n: t.integer() }),
  hwm: { name: 'items' },
  options: { batchSize: 2, onProgress: ({ rows }) => rows > 2 && reach('in the middle of a file') },
});
await new ChangeStreamStrategy({ store: new FileHWMStore({ path: state }), leaseMs: 1000 }).run(async () => {
  await new FileDFWriter({ path, format: 'jsonl' }).run(await reader.run());
  reach('after the file has appeared');
});

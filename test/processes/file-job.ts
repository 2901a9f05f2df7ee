// Exports `items` to a folder, and pauses at the named moment to be killed.
import { DBReader, FileDFWriter, FileHWMStore, IncrementalStrategy, MongoDB, t } from 'tidemark';
import { input, pause } from './parent.js';

const { uri, state, path, moment } = input<Record<string, string>>();
const reach = (name: string) => name === moment && pause(name);

class PausingStore extends FileHWMStore {
  override async set(...parts: Parameters<FileHWMStore['set']>) {
    reach('before the mark is saved');
    return super.set(...parts).finally(() => reach('after the mark is saved'));
  }
}

const options = {
  batchSize: 2,
  onProgress: ({ rows }: { rows: number }) => rows > 2 && reach('in the middle of a file'),
};
const reader = new DBReader({
  connection: new MongoDB({ uri }),
  source: 'items',
  dfSchema: t.struct({ _id: t.integer() }),
  hwm: { name: 'a', expression: '_id' },
  options,
});
await new IncrementalStrategy({ store: new PausingStore({ path: state }) }).run(async () => {
  await new FileDFWriter({ path, format: 'jsonl' }).run(await reader.run());
  reach('after the file has appeared');
});

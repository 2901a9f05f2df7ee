import { cp, readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { MongoClient, UUID } from 'mongodb';
import { ChangeStreamStrategy, DBReader, FileHWMStore, MongoDB, MongoHWMStore, type HWMStore } from 'tidemark';
import { PostgresHWMStore } from 'tidemark/postgres';
import { afterAll, beforeAll, describe, expect, it } from 'vitest';
import { startReplicaSet } from '../../servers/replica-set.js';
import { Item, itemsUpTo } from '../changes/mirror.js';
import { freshPostgres } from '../support/postgres.js';
import { tempFolder } from '../support/temp-folder.js';

const folder = fileURLToPath(new URL('../fixtures/format-2', import.meta.url));
const warnings: string[] = [];
let connection: MongoDB;
let stop: () => Promise<void>;

// The marks are those of six items, four to a window, in a collection with this UUID. An oplog that has never been cut
// accepts a position from before its start, and all that is written here counts as changed since.
beforeAll(async () => {
  const server = await startReplicaSet();
  const client = new MongoClient(server.uri);
  const ignore = (): void => {};
  const logger = { debug: ignore, info: ignore, error: ignore, warn: (text: string) => void warnings.push(text) };
  connection = new MongoDB({ uri: server.uri, database: 'shop', logger });
  stop = () => Promise.all([connection.close(), client.close()]).then(server.stop);
  const db = client.db('shop');
  await db.collection('tidemark_hwm').insertMany(JSON.parse(await readFile(join(folder, 'documents.json'), 'utf8')));
  const ui = new UUID('dae2116f-5bae-446c-b8e4-b2f352ef0cc7');
  await client.db('admin').command({ applyOps: [{ op: 'c', ns: 'shop.$cmd', ui, o: { create: 'items' } }] });
  await db.collection<any>('items').insertMany(itemsUpTo(6));
  await db.collection<any>('items').deleteOne({ _id: 1 });
});
afterAll(() => stop());

describe.each<[string, () => Promise<HWMStore>]>([
  [
    'a file',
    async () => {
      const path = await tempFolder();
      await cp(folder, path, { recursive: true });
      return new FileHWMStore({ path });
    },
  ],
  ['a document', async () => new MongoHWMStore({ connection })],
  [
    'a row',
    async () => {
      const { postgres, sql } = await freshPostgres();
      await sql(await readFile(join(folder, 'table.sql'), 'utf8'));
      return new PostgresHWMStore({ connection: postgres });
    },
  ],
])('a mark stored in format 2, in %s', (_, open) => {
  async function windowsOf(name: string, store: HWMStore) {
    const reader = new DBReader({ connection, source: 'items', dfSchema: Item, hwm: { name } });
    const windows = await new ChangeStreamStrategy({ store }).run(async () => {
      const frame = await reader.run();
      return { ids: (await frame.toArray()).map(({ _id }) => _id).sort(), deleted: await frame.deletedIds() };
    });
    expect(warnings).toEqual([]);
    return windows.filter(({ ids, deleted }) => ids.length + deleted.length > 0);
  }
  const changes = { ids: [0, 2, 3, 4, 5], deleted: [1] };

  it('goes on with its first copy, and then with the changes', async () => {
    const store = await open();
    const windows = [...(await windowsOf('copying', store)), ...(await windowsOf('copying', store))];
    expect(windows).toEqual([{ ids: [4, 5], deleted: [] }, changes]);
  });

  it('goes on with the changes, and keeps its history', async () => {
    const store = await open();
    const before = (await store.history('following')).map((revision) => ({ ...revision, edge: undefined }));
    expect([await windowsOf('following', store), await windowsOf('following', store)]).toEqual([[changes], []]);
    expect((await store.history('following')).slice(-before.length)).toEqual(before);
  });
});

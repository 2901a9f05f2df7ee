import { FileHWMStore } from '../hwm-store/file-store.js';
import type { HWMStore } from '../hwm-store/store.js';
import { serverOfStore } from '../src/registry.js';
import type { JobContext } from './context.js';
import type { StoreSection } from './job-schema.js';

export function storeOf({ file, connections }: JobContext): HWMStore {
  const { places, root } = file;
  const section: StoreSection = root.store ?? {};
  const { path, collection, table, connection: own } = section;
  const inFiles = (): HWMStore => new FileHWMStore({ path: path === undefined ? path : file.pathOf(path) });
  if ((collection ?? table ?? own) === undefined) return places.check(section, inFiles, 'path');
  const both = 'the store has a path, for files, and settings for a database. Keep one of them.';
  if (path !== undefined) throw places.refusal(section, 'path', both);
  const { connection, connector } = connections.open(own);
  const { name, store } = connector.server!;
  if (!store) throw places.refusal(section, 'connection', `${name} cannot keep marks. Give the store a path.`);
  const misplaced = (['collection', 'table'] as const).find((key) => key !== store.key && section[key] !== undefined);
  if (misplaced) {
    const other = serverOfStore(misplaced);
    const fault = `${misplaced} is for ${other.name}, and the store's connection is to ${name}. Write ${store.key}, or give the store a connection with a ${other.scheme}:// URI.`;
    throw places.refusal(section, misplaced, fault);
  }
  return places.check(section, () => store.open(connection, section[store.key]), store.key);
}

import { FileHWMStore } from '../hwm-store/file-store.js';
import type { HWMStore } from '../hwm-store/store.js';
import { serverOfStore } from '../src/registry.js';
import type { JobContext } from './context.js';
import type { StoreSection } from './job-schema.js';

export function storeOf({ file, connections }: JobContext): HWMStore {
  const section: StoreSection = file.root.store ?? {};
  const { path, collection, table, connection: own } = section;
  if ((collection ?? table ?? own) === undefined)
    return file.places.check(
      section,
      () => new FileHWMStore({ path: path === undefined ? path : file.pathOf(path) }),
      'path',
    );
  if (path !== undefined)
    throw file.places.refusal(
      section,
      'path',
      'the store has a path, for files, and settings for a database. Keep one of them.',
    );
  const { connection, connector } = connections.open(own);
  const { name, store } = connector.server!;
  if (!store)
    throw file.places.refusal(
      section,
      'connection',
      `${name} cannot keep marks. Give the store a path, or another connection.`,
    );
  const misplaced = (['collection', 'table'] as const).find((key) => key !== store.key && section[key] !== undefined);
  if (misplaced) {
    const other = serverOfStore(misplaced);
    const fault = `${misplaced} is for ${other.name}, and the store's connection is to ${name}. Write ${store.key}, or give the store a connection with a ${other.scheme}:// URI.`;
    throw file.places.refusal(section, misplaced, fault);
  }
  return file.places.check(section, () => store.open(connection, section[store.key]), store.key);
}

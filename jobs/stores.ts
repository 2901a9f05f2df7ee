import { FileHWMStore } from '../hwm-store/file-store.js';
import { MongoHWMStore } from '../hwm-store/mongo-store.js';
import type { HWMStore } from '../hwm-store/store.js';
import type { JobContext } from './context.js';
import type { StoreSection } from './job-schema.js';

export function storeOf({ file, connections }: JobContext): HWMStore {
  const section: StoreSection = file.root.store ?? {};
  const { path, collection, connection } = section;
  if ((collection ?? connection) === undefined)
    return file.places.check(
      section,
      () => new FileHWMStore({ path: path === undefined ? path : file.pathOf(path) }),
      'path',
    );
  if (path !== undefined)
    throw file.places.refusal(
      section,
      'path',
      'the store has a path, for files, and settings for MongoDB. Keep one of them.',
    );
  return file.places.check(section, () => new MongoHWMStore({ connection: connections.get(connection), collection }));
}

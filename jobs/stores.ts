import { FileHWMStore } from '../hwm-store/file-store.js';
import { MongoHWMStore } from '../hwm-store/mongo-store.js';
import { PostgresHWMStore } from '../hwm-store/postgres-store.js';
import type { HWMStore } from '../hwm-store/store.js';
import { MongoDB } from '../src/databases/mongodb.js';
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
  const connection = connections.get(own);
  if (connection instanceof MongoDB) {
    const fault = 'table is for PostgreSQL. Give the store a connection with a postgresql:// URI, or write collection.';
    if (table !== undefined) throw file.places.refusal(section, 'table', fault);
    return file.places.check(section, () => new MongoHWMStore({ connection, collection }));
  }
  if (collection !== undefined)
    throw file.places.refusal(
      section,
      'collection',
      "the store's connection is to PostgreSQL. Write table for collection.",
    );
  return file.places.check(section, () => new PostgresHWMStore({ connection, table }));
}

import type { Document } from 'mongodb';
import { isObject } from '../support/options.js';
import { suggest } from '../support/text.js';
import type { Connection } from './connection.js';
import { listAsAllowed } from './driver-errors.js';
import type { Source } from './source.js';

/** A collection's indexes, or none for a view, a missing collection or a user who may not list them. */
export async function indexesOf(source: Source): Promise<Document[]> {
  const reply = await source
    .command({ listIndexes: source.collection, cursor: { batchSize: 100 } })
    .catch(() => undefined);
  return reply?.cursor.firstBatch ?? [];
}

export interface CollectionInfo {
  readonly name: string;
  readonly type: 'collection' | 'view' | 'timeseries';
  /** Missing, as `info` is, for a user who may list only names. */
  readonly options?: Document;
  readonly info?: { readonly uuid?: object };
}

/** The collections and views that match a filter on their name, as fully as this user may see them. */
export async function listCollections(connection: Connection, filter: Document = {}): Promise<CollectionInfo[]> {
  return connection.use('list the collections', async ({ db }) => {
    const settings = { readPreference: 'primaryPreferred', promoteLongs: false, bsonRegExp: true } as const;
    const found = await listAsAllowed((options) => db.listCollections(filter, { ...options, ...settings }).toArray());
    return found as CollectionInfo[];
  });
}

export async function describeCollection(connection: Connection, name: string): Promise<CollectionInfo | undefined> {
  return (await listCollections(connection, { name }))[0];
}

/** What to say to a user whose collection does not exist. */
export async function suggestCollection(connection: Connection, name: string): Promise<string> {
  const found = await listCollections(connection).catch(() => []);
  const names = found.map((each) => each.name).filter((each) => !each.startsWith('system.'));
  return names.length > 0 ? suggest(name, names) : 'That database has no collections: check its name.';
}

/** Every stage of every plan in the answer to an explain, whichever server version or topology gave it. */
export function stagesIn(explained: unknown, ...skipped: string[]): Document[] {
  if (Array.isArray(explained)) return explained.flatMap((part) => stagesIn(part, ...skipped));
  if (!isObject(explained)) return [];
  // These echo the user's own filter, whose keys may look like a plan's.
  const inner = Object.entries(explained).flatMap(([key, value]) =>
    ['command', 'parsedQuery', 'filter', ...skipped].includes(key) ? [] : stagesIn(value, ...skipped),
  );
  return typeof explained.stage === 'string' ? [explained, ...inner] : inner;
}

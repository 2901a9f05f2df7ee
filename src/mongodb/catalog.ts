import type { Document } from 'mongodb';
import { isObject } from '../support/options.js';
import type { Source } from './source.js';

/** A collection's indexes, or none for a view, a missing collection or a user who may not list them. */
export async function indexesOf(source: Source): Promise<Document[]> {
  const reply = await source
    .command({ listIndexes: source.collection, cursor: { batchSize: 100 } })
    .catch(() => undefined);
  return reply?.cursor.firstBatch ?? [];
}

/** The names of the database's collections and views that the user may see. */
export async function collectionNames(source: Source): Promise<string[]> {
  const { connection } = source;
  const listed = await connection.use('list the collections', ({ db }) =>
    db.listCollections({}, { nameOnly: true, authorizedCollections: true }).toArray(),
  );
  return listed.map(({ name }) => name);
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

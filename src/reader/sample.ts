import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { statisticsOf } from '../partition/statistics.js';
import type { Fields } from '../support/objects.js';

/** The server reads each document that it draws from, so a larger collection is drawn from at its two ends. */
const MAX_DRAWN_FROM = 1_000_000;

/** The documents whose key has the lowest hash: spread as by `$sample`, and the same each time. */
function lowestHashes(key: string, size: number): Fields[] {
  return [
    { $replaceWith: { hash: { $toHashedIndexKey: key }, document: '$$ROOT' } },
    { $sort: { hash: 1, 'document._id': 1 } },
    { $limit: size },
    { $replaceWith: '$document' },
  ];
}

/** Queries for up to `size` documents of the stages' output. The same data gives the same documents in the same order. */
export async function sampleOf(
  source: Source,
  stages: readonly Fields[],
  size: number,
  mostDrawnFrom: number = MAX_DRAWN_FROM,
): Promise<{ queries: Query[]; isSample: boolean }> {
  const query = (...more: Fields[]): Query => ({ filter: {}, stages: [...stages, ...more], allowDiskUse: true });
  const hasIdIndex = stages.length === 0 && (await source.identify())?.startsWith('collection');
  const pool = hasIdIndex ? Math.max(size, Math.min(mostDrawnFrom, MAX_DRAWN_FROM)) : size;
  if ((await source.count(query(), size + 1)) <= size)
    return { queries: [query({ $sort: { _id: 1 } })], isSample: false };
  // The server's own counter is near enough for this, where counting would read the pool a second time.
  if (!hasIdIndex || (await statisticsOf(source)).count! <= pool)
    return { queries: [query(...lowestHashes(hasIdIndex ? '$_id' : '$$ROOT', size))], isSample: true };
  const queries = [1, -1].map((direction) =>
    query({ $sort: { _id: direction } }, { $limit: Math.ceil(pool / 2) }, ...lowestHashes('$_id', Math.ceil(size / 2))),
  );
  return { queries, isSample: true };
}

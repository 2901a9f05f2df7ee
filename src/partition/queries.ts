import { MaxKey, MinKey } from 'mongodb';
import { indexesOf } from '../mongodb/catalog.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import type { KeyPattern } from './partitioner.js';
import { filtersOf, type Layout } from './ranges.js';

/** The query of each partition. */
export async function queriesOf(source: Source, query: Query, layout: Layout): Promise<Query[]> {
  const queries = filtersOf(layout).map((filter) => ({ ...query, filter: allOf(query.filter, filter) }));
  const [{ key }] = layout.partitions;
  if (!key || Object.values(key)[0] !== 'hashed' || query.stages || query.hint) return queries;

  // The Stable API has no min and max.
  const { connection, collection } = source;
  const api = await connection.use(`partition ${collection}`, async ({ client }) => client.options.serverApi);
  if (api?.strict) return queries;

  // No filter can name a range of hashes. Without these ends, each partition would scan the whole collection.
  const index = (await indexesOf(source)).find(
    (found) =>
      JSON.stringify(found.key) === JSON.stringify(key) &&
      !found.sparse &&
      !found.partialFilterExpression &&
      !found.collation,
  );
  if (!index) return queries;
  return layout.partitions.map(({ lower, upper }, i) => ({
    ...queries[i],
    hint: index.name,
    min: endOf(key, lower, new MinKey()),
    max: endOf(key, upper, new MaxKey()),
  }));
}

function endOf(key: KeyPattern, bound: unknown, open: unknown): Map<string, unknown> {
  return new Map(Object.keys(key).map((field, i) => [field, bound === undefined ? open : (bound as unknown[])[i]]));
}

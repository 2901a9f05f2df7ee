import type { ReadPurpose } from '../batch/frame-source.js';
import { lookUps } from '../mongodb/clustered.js';
import type { Query } from '../mongodb/query.js';
import { statisticsOf, type Statistics } from '../partition/statistics.js';
import type { Schema } from '../schema/schema.js';
import { changeQueries, refuseAmbiguousIds } from './change-mark.js';
import { estimateRows, layOutAlone } from './layout.js';
import type { ReadOptionRules } from './options.js';
import { needsWholeDocuments, projectionFor } from './projection.js';
import { replySize } from './reply-size.js';
import type { Scan } from './scan-types.js';
import { steadyQueries } from './steady.js';

/** Up to this many ids, reading them is faster than fetching the collection's statistics first. */
const FEW_IDS = 2000;

/** The query of each partition. A look at the first rows needs no partitions. */
export async function prepare(
  scan: Scan,
  schema: Schema,
  options: ReadOptionRules,
  { wanted, wantsFullBatches }: ReadPurpose,
): Promise<{ queries: Query[]; estimatedTotal?: number }> {
  const { source, query, changes } = scan;
  if (!query) return { queries: [] };

  /** The query with the projection and the size of reply that suit these documents. */
  const fitted = async (statistics: Statistics, partitions: number): Promise<Query> => {
    const { projection, share = 1 } =
      (!needsWholeDocuments(schema, options) && (await projectionFor(source, query, schema, statistics))) || {};
    const batchSize = replySize(options, share * statistics.averageSize, partitions, wantsFullBatches);
    return { ...query, projection, batchSize };
  };

  if (changes) {
    await refuseAmbiguousIds(changes, schema);
    if (changes.facts.ranges.length === 0 && changes.facts.ids.size <= FEW_IDS)
      return { queries: await changeQueries(scan, { ...query, batchSize: options.batchSize }) };
    const partitions = changes.facts.scan || changes.facts.isIndexed ? 1 : options.concurrency;
    return { queries: await changeQueries(scan, await fitted(await statisticsOf(source), partitions)) };
  }
  if (scan.isLookUp && source.isClustered)
    return { queries: await lookUps(source, await fitted(await statisticsOf(source), 1)) };
  if (wanted !== undefined) return { queries: [{ ...query, batchSize: Math.min(wanted, options.batchSize) }] };
  const laidOut = await layOutAlone(scan, query, options);
  const { layout, statistics } = laidOut;
  return {
    queries: await steadyQueries(scan, await fitted(statistics, layout.partitions.length), laidOut, options),
    estimatedTotal: options.onProgress && (await estimateRows(scan, query, statistics).catch(() => undefined)),
  };
}

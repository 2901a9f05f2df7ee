import type { ReadPurpose } from '../batch/frame-source.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { statisticsOf, type Statistics } from '../partition/statistics.js';
import type { Schema } from '../schema/schema.js';
import { changeQueries, refuseAmbiguousIds } from './change-mark.js';
import { estimateRows, layOut } from './layout.js';
import type { ReadOptionRules } from './options.js';
import { needsWholeDocuments, projectionFor } from './projection.js';
import { replySize, type ReplyNeeds } from './reply-size.js';
import type { Scan } from './scan-types.js';
import { steadyQueries } from './steady.js';

interface Prepared {
  readonly queries: Query[];
  readonly estimatedTotal?: number;
}

/** The query of each partition. A look at the first rows needs no partitions. */
export async function prepare(
  scan: Scan,
  schema: Schema,
  options: ReadOptionRules,
  { wanted, wantsFullBatches = false }: ReadPurpose,
): Promise<Prepared> {
  const { source, query } = scan;
  if (!query) return { queries: [] };
  if (scan.changes) return prepareChanges(scan, query, schema, options, wantsFullBatches);
  if (wanted !== undefined) return { queries: [{ ...query, batchSize: Math.min(wanted, options.batchSize) }] };
  const { layout, statistics } = await layOut(scan, query, options);
  const fitting = { statistics, partitions: layout.partitions.length, wantsFullBatches };
  const fittedQuery = await fitted(source, query, schema, options, fitting);
  return {
    queries: await steadyQueries(scan, fittedQuery, { layout, statistics }, options),
    estimatedTotal: options.onProgress && (await estimateRows(scan, query, statistics).catch(() => undefined)),
  };
}

/** Up to this many ids, reading them is faster than fetching the collection's statistics first. */
const FEW_IDS = 2000;

async function prepareChanges(
  scan: Scan,
  query: Query,
  schema: Schema,
  options: ReadOptionRules,
  wantsFullBatches: boolean,
): Promise<Prepared> {
  const { source, ids, ranges } = scan.changes!.facts;
  await refuseAmbiguousIds(scan.changes!, schema);
  if (ranges.length === 0 && ids.size <= FEW_IDS)
    return { queries: await changeQueries(scan, { ...query, batchSize: options.batchSize }) };
  const fitting = { statistics: await statisticsOf(source), partitions: options.concurrency, wantsFullBatches };
  return { queries: await changeQueries(scan, await fitted(source, query, schema, options, fitting)) };
}

/** The query with the projection and the size of reply that suit these documents. */
async function fitted(
  source: Source,
  query: Query,
  schema: Schema,
  options: ReadOptionRules,
  { statistics, ...needs }: Omit<ReplyNeeds, 'averageSize'> & { statistics: Statistics },
): Promise<Query> {
  const { projection, share = 1 } =
    (!needsWholeDocuments(schema, options) && (await projectionFor(source, query, schema, statistics))) || {};
  const batchSize = replySize(options, {
    averageSize: share * statistics.averageSize,
    partitions: needs.partitions,
    wantsFullBatches: needs.wantsFullBatches || options.setsBatchLimits,
  });
  return { ...query, projection, batchSize };
}

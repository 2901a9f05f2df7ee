import type { Query } from '../mongodb/query.js';
import { searchesText, keepsId } from '../mongodb/stages.js';
import { planLayout } from '../partition/plan.js';
import { WHOLE, type Layout } from '../partition/ranges.js';
import { statisticsOf, type Statistics } from '../partition/statistics.js';
import type { ReadOptionRules } from './options.js';
import type { Scan } from './scan-types.js';

const ESTIMATE_SAMPLE = 1000;
/** `$sample` reads the whole collection when it takes a twentieth or more of it. */
const MIN_TO_SAMPLE = 50 * ESTIMATE_SAMPLE;

export interface LaidOut {
  readonly layout: Layout;
  readonly statistics: Statistics;
}

export async function layOut(scan: Scan, query: Query, { partitioner }: ReadOptionRules): Promise<LaidOut> {
  const { source, windowField, includesStrays = false } = scan;
  const statistics = await statisticsOf(source);
  if (scan.isPartition) return { statistics, layout: WHOLE };
  const layout = await planLayout({ source, query, statistics, partitioner, windowField, includesStrays });
  return { statistics, layout };
}

/** About how many rows a read will give. Undefined where only running it would tell. */
export async function estimateRows(
  { source, windowField }: Scan,
  { filter, stages }: Query,
  { count }: Statistics,
): Promise<number | undefined> {
  if (count === undefined || stages?.some((stage) => !keepsId(stage) || stage.$match || stage.$redact))
    return undefined;
  if (Object.keys(filter).length === 0) return count;
  if (windowField !== undefined || count < MIN_TO_SAMPLE || searchesText(filter)) return source.count({ filter });
  const sample = [{ $sample: { size: ESTIMATE_SAMPLE } }, { $match: filter }];
  const matches = await source.count({ filter: {}, stages: sample });
  return Math.round((count * matches) / ESTIMATE_SAMPLE);
}

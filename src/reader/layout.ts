import { canScan, usesNoIndex } from '../mongodb/natural-scan.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { searchesText, keepsId } from '../mongodb/stages.js';
import { planLayout } from '../partition/plan.js';
import { WHOLE, type Layout } from '../partition/ranges.js';
import { statisticsOf, type Statistics } from '../partition/statistics.js';
import type { Fields } from '../support/objects.js';
import type { ReadOptionRules } from './options.js';
import type { Scan } from './scan-types.js';

const ESTIMATE_SAMPLE = 1000;
const MAX_COUNTED = 20_000;
/** `$sample` reads the whole collection when it takes a twentieth or more of it. */
const MIN_TO_SAMPLE = 50 * ESTIMATE_SAMPLE;
/** An index that finds this share of the documents is not worth its fetches. */
const UNSELECTIVE_SHARE = 0.5;

type Counted = Pick<Scan, 'source' | 'windowField'>;

export interface LaidOut {
  readonly layout: Layout;
  readonly statistics: Statistics;
  /** Whether the one partition is a collection scan that can be resumed. */
  readonly isScan?: boolean;
}

/** For a read by one process. Ranges fetch each document through an index, which costs the server more than a scan. */
export async function layOutAlone(scan: Scan, query: Query, options: ReadOptionRules): Promise<LaidOut> {
  const statistics = await statisticsOf(scan.source);
  const isFree = !options.asksForPartitions && !scan.isPartition && scan.windowField === undefined;
  const isScan = isFree && (await canScan(scan.source, query, () => gainsNothingByIndex(scan, query, statistics)));
  return isScan ? { statistics, layout: WHOLE, isScan } : layOut(scan, query, options, statistics);
}

/** Whether a snapshot would read this filter through an index, and find no more than `most` documents. */
export async function indexFindsFew(source: Source, filter: Fields, most: number): Promise<boolean> {
  if (Object.keys(filter).length === 0) return false;
  if (await gainsNothingByIndex({ source }, { filter }, await statisticsOf(source))) return false;
  return (await source.count({ filter }, most + 1)) <= most;
}

async function gainsNothingByIndex(scan: Counted, query: Query, statistics: Statistics): Promise<boolean> {
  if (await usesNoIndex(scan.source, query)) return true;
  const { count = 0 } = statistics;
  if (count < MIN_TO_SAMPLE) return false;
  // A pipeline refuses some filters, such as `$near`.
  const rows = await estimateRows(scan, query, statistics).catch(() => undefined);
  return (rows ?? 0) >= count * UNSELECTIVE_SHARE;
}

export async function layOut(
  scan: Scan,
  query: Query,
  { partitioner }: ReadOptionRules,
  known?: Statistics,
): Promise<LaidOut> {
  const { source, windowField, includesStrays = false } = scan;
  const statistics = known ?? (await statisticsOf(source));
  if (scan.isPartition) return { statistics, layout: WHOLE };
  const layout = await planLayout({ source, query, statistics, partitioner, windowField, includesStrays });
  return { statistics, layout };
}

/** About how many rows a read will give. Undefined where only running it would tell. */
export async function estimateRows(
  { source, windowField }: Counted,
  { filter, stages }: Query,
  { count }: Statistics,
): Promise<number | undefined> {
  if (count === undefined || stages?.some((stage) => !keepsId(stage) || stage.$match || stage.$redact))
    return undefined;
  if (Object.keys(filter).length === 0) return count;
  if (count <= ESTIMATE_SAMPLE || searchesText(filter)) return source.count({ filter });
  if (count < MIN_TO_SAMPLE) return (await usesNoIndex(source, { filter })) ? undefined : source.count({ filter });
  // A window is mostly small, and its index counts it exactly. Counting a large one would cost as much as reading it.
  const atLeast = windowField === undefined ? 0 : await source.count({ filter }, MAX_COUNTED);
  if (windowField !== undefined && atLeast < MAX_COUNTED) return atLeast;
  const sample = [{ $sample: { size: ESTIMATE_SAMPLE } }, { $match: filter }];
  const matches = await source.count({ filter: {}, stages: sample });
  return Math.max(atLeast, Math.round((count * matches) / ESTIMATE_SAMPLE));
}

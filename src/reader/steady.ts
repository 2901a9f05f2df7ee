import type { Hint } from 'mongodb';
import { stagesIn } from '../mongodb/catalog.js';
import { isRetryable, serverCodeOf } from '../mongodb/driver-errors.js';
import type { Query } from '../mongodb/query.js';
import { readsAllFirst, scansCollection, searchesText, takesHint } from '../mongodb/stages.js';
import { COLLECTION_ORDER, steadinessOf } from '../mongodb/steadiness.js';
import { queriesOf } from '../partition/queries.js';
import type { Statistics } from '../partition/statistics.js';
import { ConnectionError } from '../support/errors.js';
import { isFirstTime } from '../support/once.js';
import { printable, quote } from '../support/text.js';
import { idObstacle } from './documents.js';
import { MAX_LOGGED_IDS } from './id-log.js';
import type { LaidOut } from './layout.js';
import type { Scan } from './scan-types.js';

/** What a query needs so that writes during the read cannot hide a document from it. */
type Guard = Pick<Query, 'hint' | 'snapshot'>;

interface GuardRequest {
  readonly scan: Scan;
  /** Stands for the reader, which warns of each thing once. */
  readonly owner: object;
  /** One of the read's partitions, which all get the same plans. */
  readonly query: Query;
  readonly statistics: Statistics;
  /** The key of the partitions, if there are several. */
  readonly partitionField: string | undefined;
}

/** The query of each partition, such that every document that matches throughout the read comes. */
export async function steadyQueries(
  scan: Scan,
  query: Query,
  { layout, statistics, isScan }: LaidOut,
  owner: object,
): Promise<Query[]> {
  if (isScan) return [{ ...query, natural: {} }];
  const queries = await queriesOf(scan.source, query, layout);
  const partitionField = queries.length > 1 ? layout.field : scan.partitionField;
  const guard = await guardFor({ scan, owner, query: queries.at(-1)!, statistics, partitionField });
  return queries.map((partition) => ({ ...partition, ...guard }));
}

/** Prefers a snapshot, which keeps the server's fastest plan. It expires within minutes, so a steady index is the fallback. */
async function guardFor(request: GuardRequest): Promise<Guard> {
  const { scan, query, statistics, partitionField } = request;
  const { source } = scan;
  if (!scansCollection(query.stages) || (await source.isOneSnapshot())) return {};
  const mayMissChunks = await source.readsSecondariesOfShards();
  const isPlain = Object.keys(query.filter).length === 0 && !query.stages && !query.hint && statistics.kind !== 'view';
  if (isPlain && !mayMissChunks) return {};

  const explained = await source.explain(query).catch((error) => {
    if (serverCodeOf(error) === undefined || isRetryable(error)) throw error;
  });
  // The query itself will meet the same refusal.
  if (!explained) return {};
  // The ends of a hashed partition name its index, which is that of the shard key.
  const hashedKeys: string[] = query.min instanceof Map ? [...query.min.keys()] : [];
  const fixedPaths = [scan.markPath, partitionField, ...hashedKeys].filter((path) => path !== undefined);
  const { isSteady, steadyIndex } = steadinessOf(explained, query.filter, fixedPaths);
  const steadyOrder = (): Hint | undefined => (isSteady ? query.hint : orderFor(request, steadyIndex));
  if (isSteady && !mayMissChunks) return {};

  const isSharded = stagesIn(explained).some(({ stage }) => stage === 'SHARDING_FILTER');
  if (mayMissChunks && isSharded) return { snapshot: { otherwise: () => refuseSecondaries(scan) } };
  const outlivesSnapshot = readsAllFirst(query.stages) || (await isResumable(request));
  return outlivesSnapshot ? { snapshot: { otherwise: steadyOrder } } : { hint: steadyOrder() };
}

async function isResumable({ scan: { source }, query, statistics, partitionField }: GuardRequest): Promise<boolean> {
  if (await idObstacle(source, query)) return false;
  if (partitionField !== undefined || (statistics.count ?? 0) <= MAX_LOGGED_IDS) return true;
  return (await source.count({ filter: query.filter, hint: query.hint }, MAX_LOGGED_IDS + 1)) <= MAX_LOGGED_IDS;
}

/** The hint of a steady plan. Where there can be none, it warns and leaves the query as it is. */
function orderFor({ scan, owner, query, statistics, partitionField }: GuardRequest, index?: string): Hint | undefined {
  const { markPath, windowField, source } = scan;
  const warnOnce = (reason: string, message: string): void => {
    if (isFirstTime(owner, message)) source.connection.logger.warn(message, reason, { collection: source.collection });
  };
  const collection = printable(source.collection);
  // A hint gives a time series no order of rows, since it orders buckets.
  if (statistics.kind === 'time series' && takesHint(query.stages)) return index ?? COLLECTION_ORDER;
  if (query.hint || searchesText(query.filter) || !takesHint(query.stages)) {
    warnOnce(
      'unstableRead',
      `${collection} is read through an index in which a write can move a document past the cursor, so one that changes during the read may be missed or come twice. ` +
        `${query.hint ? 'Remove the hint, or read' : 'Read'} with readConcern "snapshot", which needs a replica set.`,
    );
    return query.hint;
  }
  if (index !== undefined) return index;
  if (windowField !== undefined && !scan.includesStrays) {
    warnOnce(
      'indexMissing',
      `${collection} is scanned whole, because its index on ${printable(markPath!)} has other fields, in which a write can move a document past the cursor. ` +
        `Create one without them: db.getCollection(${quote(source.collection)}).createIndex({ ${quote(markPath!)}: 1 })`,
    );
  }
  return partitionField === '_id' ? { _id: 1 } : COLLECTION_ORDER;
}

/** A secondary removes a moved chunk's documents under its open cursors, and before MongoDB 8.2 tells them nothing. */
export function refuseSecondaries({ source }: Scan): never {
  const message = `${printable(source.collection)} is sharded, and its secondaries give every row only within a snapshot, which this read cannot have or has outlasted. Read with readPreference "primary", or in smaller partitions.`;
  throw new ConnectionError(message, { reason: 'snapshotUnavailable', facts: { collection: source.collection } });
}

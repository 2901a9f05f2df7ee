import { indexesOf } from '../mongodb/catalog.js';
import { isDriverError, isRetryable, serverCodeOf } from '../mongodb/driver-errors.js';
import { checkPath } from '../mongodb/paths.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { searchesText, stageName, worksByDocument } from '../mongodb/stages.js';
import { abortable } from '../support/abort.js';
import { ConfigError } from '../support/errors.js';
import { messageOf, printable } from '../support/text.js';
import { BuiltInPartitioner } from './built-in.js';
import { checkPartitions } from './check.js';
import type { Partition, PartitionContext, Partitioner } from './partitioner.js';
import { WHOLE, type Layout } from './ranges.js';
import { SamplePartitioner } from './sample.js';
import { SinglePartitioner } from './single.js';
import type { Statistics } from './statistics.js';

export interface LayoutRequest {
  readonly source: Source;
  readonly query: Query;
  readonly statistics: Statistics;
  readonly partitioner: Partitioner;
  /** The field of the read's window, if it has an index. */
  readonly windowField: string | undefined;
  /** Whether the query also takes documents that have no place in the window. */
  readonly includesStrays: boolean;
}

/** Why a read cannot be cut, if it cannot. */
async function obstacleTo(request: LayoutRequest, field: string): Promise<string | undefined> {
  const { source, query, statistics, partitioner } = request;
  const blocking = query.stages?.find((stage) => !worksByDocument(stage));
  if (blocking) return `${stageName(blocking)} does not work document by document`;
  if (searchesText(query.filter)) return 'it searches text';
  // A user's own partitioner is trusted to know its source.
  if (!(partitioner instanceof BuiltInPartitioner)) return undefined;
  if (statistics.kind !== 'collection') return `it is a ${statistics.kind}`;
  const { hint } = query;
  const hinted = typeof hint === 'string' ? (await indexesOf(source)).find(({ name }) => name === hint)?.key : hint;
  return hint && Object.keys(hinted ?? {})[0] !== field
    ? `each partition by ${field} would scan the whole hinted index`
    : undefined;
}

export async function planLayout(request: LayoutRequest): Promise<Layout> {
  const { source, query, statistics, partitioner, windowField, includesStrays } = request;
  const { connection } = source;
  if (partitioner instanceof SinglePartitioner || statistics.count === 0) return WHOLE;
  const field = partitioner.field ?? windowField ?? '_id';
  checkPath(String(field), "The partitioner's field");
  const obstacle = await obstacleTo(request, field);
  if (obstacle) {
    connection.logger.info?.(printable(`${source.collection} is read as one partition, because ${obstacle}.`));
    return WHOLE;
  }
  const { signal } = source.settings;
  const lease = await connection.lease();
  try {
    const collection = lease.db.collection(source.collection, { readPreference: source.settings.readPreference });
    const context = {
      source,
      signal,
      collection,
      field,
      filter: query.filter,
      count: statistics.count ?? 0,
      averageSize: statistics.averageSize,
      isWindow: windowField !== undefined,
    };
    const partitions = await partitionsBy(partitioner, context);
    return { field, partitions, mayHoldArrays: field !== '_id' && (field !== windowField || includesStrays) };
  } finally {
    lease.release();
  }
}

async function partitionsBy(partitioner: Partitioner, context: PartitionContext): Promise<Partition[]> {
  const { source } = context;
  try {
    const given = await abortable(Promise.resolve(partitioner.partition(context)), context.signal);
    return await checkPartitions(source, given);
  } catch (error) {
    const cannotWork = error instanceof ConfigError || (serverCodeOf(error) !== undefined && !isRetryable(error));
    if (isDriverError(error)) throw source.connection.failure(error, `partition ${source.collection}`);
    if (!(partitioner instanceof BuiltInPartitioner) || !cannotWork) throw error;
    const next =
      partitioner instanceof SamplePartitioner
        ? new SinglePartitioner()
        : new SamplePartitioner({ sizeMB: (partitioner.options as { sizeMB?: number }).sizeMB });
    const { name } = partitioner.constructor;
    const replacement = next.constructor.name;
    const reason = messageOf((error as Error).cause ?? error).replace(/ \{.*/, '');
    source.connection.logger.warn(
      `${printable(source.collection)}: ${name} cannot work here (${reason}), so ${replacement} is used.`,
      'partitionerReplaced',
      { collection: source.collection, partitioner: name, replacement },
    );
    return partitionsBy(next, context);
  }
}

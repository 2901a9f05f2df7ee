import { hash } from 'node:crypto';
import { Long, type ClusterTime, type Timestamp } from 'mongodb';
import { toMarkValue } from '../hwm/position.js';
import { between, type Bound, type Window } from '../hwm/window.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { queriesOf } from '../partition/queries.js';
import { warnIfRangesMissCache } from '../partition/random-ids.js';
import { isFirstTime } from '../support/once.js';
import type { Fields } from '../support/objects.js';
import { layOut } from '../reader/layout.js';
import type { Reading } from '../reader/reading.js';
import { hashQuery } from '../reader/where.js';
import type { Scan } from '../reader/scan-types.js';

/** Equal for readers that give the same rows. */
export function fingerprintOf(
  { connection, collection, declared, query, mark, options }: Reading,
  evolves: boolean,
  rules?: object,
): string {
  const { mode, unknownFields } = options;
  const parts = [connection.database, collection, declared, query.hint, mark?.name, mark?.path, mode, unknownFields];
  return hash(
    'sha256',
    JSON.stringify([
      ...parts,
      hashQuery(query.filter, query.stages ?? []),
      ...(evolves ? ['evolve'] : []),
      ...(rules ? [rules] : []),
    ]),
  );
}

/**
 * A read in pieces that another process with the same reader can carry out. None holds the reader's own query. A window
 * of a change mark has no `ranges`, since it splits itself.
 */
export async function distribute(reading: Reading): Promise<{ scan: Scan; shared: object; ranges: object[] }> {
  const scan = await reading.plan(false, true);
  const { source, query, window, windowFilter: filter, changes } = scan;
  if (changes) {
    const { collation, times, copiedSince } = changes.facts;
    return { scan, shared: { collation, times, copiedSince, ...source.seen, identity: source.identity }, ranges: [] };
  }
  const { layout, statistics } = query ? await layOut(scan, query, reading.options) : {};
  const queries = layout ? await queriesOf(source, { ...query, filter: {} }, layout) : [];
  const partitionField = queries.length > 1 ? layout!.field : undefined;
  if (partitionField === '_id' && isFirstTime(reading, 'randomIds')) await warnIfRangesMissCache(source, statistics!);
  const ranges = queries.map(({ filter: range, hint, min, max }) => ({ filter: range, hint, min, max }));
  const identity = source.identity ?? (await source.identify());
  return { scan, shared: { ...window, filter, partitionField, ...source.seen, identity }, ranges };
}

/** A source that reads the coordinator's collection, and no earlier than the coordinator has. */
export function sourceAt(reading: Reading, shared: Map<string, unknown>): Source {
  const source = reading.newSource();
  const clusterTime = shared.get('clusterTime') as Map<string, unknown> | undefined;
  if (clusterTime) {
    const signed = clusterTime.get('signature') as Map<string, unknown> | undefined;
    const signature = signed && { hash: signed.get('hash'), keyId: Long.fromString(String(signed.get('keyId'))) };
    source.seen = {
      operationTime: shared.get('operationTime') as Timestamp,
      clusterTime: { ...Object.fromEntries(clusterTime), signature } as ClusterTime,
    };
  }
  source.identity = shared.get('identity') as string | undefined;
  return source;
}

/** The scan of one of those pieces, whose documents have come back as Maps. */
export function partitionScan(reading: Reading, shared: Map<string, unknown>, range: Map<string, unknown>): Scan {
  const own = reading.query;
  const bound = (name: string): Bound | undefined => {
    const parts = shared.get(name) as Map<string, unknown> | undefined;
    return parts && { value: toMarkValue(parts.get('value'))!, inclusive: parts.get('inclusive') === true };
  };
  const window: Window = between(bound('lower'), bound('upper'));
  const filter = allOf(own.filter, { $and: [shared.get('filter') ?? {}, range.get('filter')] });
  const ends = Object.fromEntries(range) as Fields;
  return {
    source: sourceAt(reading, shared),
    query: { ...own, hint: ends.hint, min: ends.min, max: ends.max, filter } as Query,
    window,
    straysLeftOut: 0,
    isPartition: true,
    markPath: reading.mark?.path,
    partitionField: shared.get('partitionField') as string | undefined,
  };
}

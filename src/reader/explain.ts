import { valuesOf, type IdKey } from '../bson/ids.js';
import type { Window } from '../hwm/window.js';
import { stagesIn } from '../mongodb/catalog.js';
import type { Query } from '../mongodb/query.js';
import { pipelineOf } from '../mongodb/stages.js';
import type { Partition } from '../partition/partitioner.js';
import { withoutUndefined } from '../support/objects.js';
import { changeQueries } from './change-mark.js';
import { layOutAlone } from './layout.js';
import type { ReadOptionRules } from './options.js';
import type { Scan } from './scan-types.js';
import { steadyQueries } from './steady.js';

/** What a read would do. */
export interface ReadPlan {
  readonly window: Window;
  /** The pieces that the read is cut into. There are none if it is known that there is nothing to read. */
  readonly partitions: readonly Partition[];
  /** The key of the partitions. */
  readonly partitionField: string | undefined;
  /** What the server is asked, as aggregation stages. Each partition adds its range to the first. */
  readonly pipeline: readonly Record<string, unknown>[];
  /** The index that the server would use, or undefined for a scan of the collection. */
  readonly index: string | undefined;
}

export async function explainScan(scan: Scan, options: ReadOptionRules): Promise<ReadPlan> {
  const { source, query, window } = scan;
  if (!query) return { window, partitions: [], partitionField: undefined, pipeline: [], index: undefined };
  const { layout, queries } = await (scan.changes ? piecesOf(scan, query) : partitionsOf(scan, query, options));
  const { partitions, field } = layout;
  // The plan of the last partition stands for all.
  const last = queries.at(-1)!;
  const stages = last.natural ? [] : stagesIn(await source.explain(last), 'rejectedPlans');
  const index =
    stages.find((stage) => stage.indexName)?.indexName ??
    (stages.some(({ stage }) => stage === 'IDHACK') ? '_id_' : undefined);
  return {
    window,
    partitions,
    partitionField: partitions.length > 1 && !partitions[0].key ? field : undefined,
    pipeline: pipelineOf(query.filter, query.stages),
    index,
  };
}

async function partitionsOf(scan: Scan, query: Query, options: ReadOptionRules) {
  const laidOut = await layOutAlone(scan, query, options);
  return { layout: laidOut.layout, queries: await steadyQueries(scan, query, laidOut, options) };
}

async function piecesOf(scan: Scan, query: Query) {
  const queries = await changeQueries(scan, query);
  const { ranges } = scan.changes!.facts;
  const bound = (key: IdKey | undefined): unknown => (key === undefined ? undefined : valuesOf([key])[0]);
  const partitions = queries.map((_, i): Partition =>
    withoutUndefined({ lower: bound(ranges[i]?.from), upper: bound(ranges[i]?.below) }),
  );
  return { layout: { partitions, field: '_id' }, queries };
}

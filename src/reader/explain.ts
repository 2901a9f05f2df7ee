import type { Window } from '../hwm/window.js';
import { stagesIn } from '../mongodb/catalog.js';
import { pipelineOf } from '../mongodb/stages.js';
import type { Partition } from '../partition/partitioner.js';
import { layOut } from './layout.js';
import type { ReadOptionRules } from './options.js';
import type { Scan } from './scan.js';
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
  const laidOut = await layOut(scan, query, options);
  const { partitions, field } = laidOut.layout;
  const stages = stagesIn(
    await source.explain((await steadyQueries(scan, query, laidOut, options)).at(-1)!),
    'rejectedPlans',
  );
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

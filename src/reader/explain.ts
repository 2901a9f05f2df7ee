import type { Window } from '../hwm/window.js';
import { stagesIn } from '../mongodb/catalog.js';
import { pipelineOf } from '../mongodb/stages.js';
import type { Scan } from './scan.js';

/** What a read would do. */
export interface ReadPlan {
  readonly window: Window;
  /** The pieces that the read is cut into. There are none if it is known that there is nothing to read. */
  readonly partitions: readonly object[];
  /** What the server is asked, as aggregation stages. */
  readonly pipeline: readonly Record<string, unknown>[];
  /** The index that the server would use, or undefined for a scan of the collection. */
  readonly index: string | undefined;
}

export async function explainScan({ source, query, window }: Scan): Promise<ReadPlan> {
  if (!query) return { window, partitions: [], pipeline: [], index: undefined };
  const stages = stagesIn(await source.explain(query), 'rejectedPlans');
  const index =
    stages.find((stage) => stage.indexName)?.indexName ??
    (stages.some(({ stage }) => stage === 'IDHACK') ? '_id_' : undefined);
  return { window, partitions: [{}], pipeline: pipelineOf(query.filter, query.stages), index };
}

import { stagesIn } from './catalog.js';
import { isRetryable, serverCodeOf } from './driver-errors.js';
import { isRouter } from './hello.js';
import type { Query, ScanToken } from './query.js';
import type { Source } from './source.js';
import { searchesText } from './stages.js';

const TOKEN_OF_ANOTHER_MEMBER = 8132701;

/** Whether a scan cannot go on, since its token is of a member that keeps the documents in another order. */
export function hasMoved(error: unknown): boolean {
  return serverCodeOf(error) === TOKEN_OF_ANOTHER_MEMBER;
}

/**
 * Whether a query can be `natural`: it is a plain find, and the server shows that it can resume a scan. That takes two
 * queries, which are sent only if the scan `isWanted`.
 */
export async function canScan(
  source: Source,
  { filter, hint, stages }: Query,
  isWanted?: () => Promise<boolean>,
): Promise<boolean> {
  if (hint || stages || searchesText(filter)) return false;
  const [identity, hello] = await Promise.all([source.identify(), source.command({ hello: 1 })]);
  // A capped collection drops the very documents that a scan begins with, and a router has no one order.
  if (!identity?.startsWith('collection') || source.isCapped || isRouter(hello)) return false;
  if (isWanted && !(await isWanted())) return false;
  const step = async (after?: ScanToken): Promise<ScanToken | undefined> => {
    const trial = { filter: {}, projection: { _id: 1 }, batchSize: 1, limit: 1, natural: { after } };
    let token: ScanToken | undefined;
    for await (const reply of source.replies(trial)) token = reply.token;
    return token;
  };
  try {
    const token = await step();
    if (token) await step(token);
    return token !== undefined;
  } catch (error) {
    if (serverCodeOf(error) === undefined || isRetryable(error)) throw error;
    return hasMoved(error);
  }
}

/** Whether the server would answer a query without any index. False where it does not say. */
export async function usesNoIndex(source: Source, query: Query): Promise<boolean> {
  if (Object.keys(query.filter).length === 0) return true;
  const explained = await source.explain(query).catch((error) => {
    if (serverCodeOf(error) === undefined || isRetryable(error)) throw error;
  });
  return stagesIn(explained, 'rejectedPlans').some(({ stage }) => stage === 'COLLSCAN');
}

import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { keepsId, stageName } from '../mongodb/stages.js';
import { interleave } from '../support/interleave.js';
import { IdLog } from './id-log.js';
import type { ReadOptionRules } from './options.js';

/** Why `_id` may not tell the documents of a query apart. */
async function idObstacle(source: Source, { stages }: Query): Promise<string | undefined> {
  const changing = stages?.find((stage) => !keepsId(stage));
  if (changing) return `after ${stageName(changing)} an _id may not name one row`;
  const type = (await source.identify())?.split(' ')[0];
  return type === 'collection' ? undefined : `an _id may repeat in a ${type ?? 'collection that has been dropped'}`;
}

/** How many documents to ask for at a time. Each open partition holds two replies, and all share one budget. */
export function replySize(
  { batchSize, maxBatchBytes, concurrency }: ReadOptionRules,
  averageSize: number,
  partitions: number,
): number {
  const bytes = Math.min(maxBatchBytes, (2 * maxBatchBytes) / Math.min(concurrency, partitions));
  return Math.max(1, Math.min(batchSize, Math.floor(bytes / averageSize)));
}

export interface Piece extends RawDocuments {
  readonly bytes: number;
}

/** Cuts a reply into pieces within the limits of a batch, each with at least one document. */
function* piecesOf({ input, starts }: RawDocuments, { batchSize, maxBatchBytes }: ReadOptionRules): Generator<Piece> {
  let [first, bytes] = [0, 0];
  for (let i = 0; i < starts.length; i++) {
    const size = documentEnd(input, starts[i]) - starts[i];
    if (i > first && (bytes + size > maxBatchBytes || i - first === batchSize)) {
      yield { input, starts: starts.slice(first, i), bytes };
      [first, bytes] = [i, 0];
    }
    bytes += size;
  }
  yield { input, starts: first === 0 ? starts : starts.slice(first), bytes };
}

/** The documents of all partitions, each once, in pieces that make one batch each. */
export async function* documentsOf(
  source: Source,
  queries: readonly Query[],
  options: ReadOptionRules,
): AsyncGenerator<Piece> {
  const openers = queries.map(
    (query) => (signal: AbortSignal) => source.replies(query, new IdLog(() => idObstacle(source, query)), signal),
  );
  for await (const reply of interleave(openers, options.concurrency, options.signal)) {
    for (const piece of piecesOf(reply, options)) {
      options.signal?.throwIfAborted();
      yield piece;
    }
  }
}

import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { CopyScan } from '../changes/copy-scan.js';
import type { Query } from '../mongodb/query.js';
import { isRouter } from '../mongodb/sharding.js';
import type { Source } from '../mongodb/source.js';
import { keepsId, stageName } from '../mongodb/stages.js';
import { interleave } from '../support/interleave.js';
import { scanCollection } from './collection-scan.js';
import { IdLog, type IdTrust } from './id-log.js';
import type { ReadOptionRules } from './options.js';

/** Why `_id` may not tell the documents of a query apart. */
export async function idObstacle(source: Source, { stages }: Query): Promise<string | undefined> {
  const changing = stages?.find((stage) => !keepsId(stage));
  if (changing) return `after ${stageName(changing)} an _id may not name one row`;
  const type = (await source.identify())?.split(' ')[0];
  return type === 'collection' ? undefined : `an _id may repeat in a ${type ?? 'collection that has been dropped'}`;
}

async function trustIn(source: Source, query: Query): Promise<IdTrust> {
  const [obstacle, hello] = await Promise.all([idObstacle(source, query), source.command({ hello: 1 })]);
  return { obstacle, isCluster: isRouter(hello) };
}

export interface Piece extends RawDocuments {
  readonly bytes: number;
}

/** The piece that starts at document `first`: as much as fits into a batch, and at least one document. */
function pieceAt({ input, starts }: RawDocuments, first: number, { batchSize, maxBatchBytes }: ReadOptionRules): Piece {
  const most = Math.min(starts.length, first + batchSize);
  let end = first;
  let bytes = 0;
  for (; end < most; end++) {
    const size = documentEnd(input, starts[end]) - starts[end];
    if (end > first && bytes + size > maxBatchBytes) break;
    bytes += size;
  }
  return { input, starts: end - first === starts.length ? starts : starts.slice(first, end), bytes };
}

/** The documents of all partitions, each once, in pieces that make one batch each. */
export async function* documentsOf(
  source: Source,
  queries: readonly Query[],
  options: ReadOptionRules,
  copy?: CopyScan,
): AsyncGenerator<Piece> {
  const openers = queries.map(
    (query) => (signal: AbortSignal) =>
      copy?.replies(query, signal) ??
      (query.natural
        ? scanCollection(source, query, signal)
        : source.replies(query, new IdLog(source.collection, () => trustIn(source, query)), signal)),
  );
  for await (const reply of interleave(openers, options.concurrency, options.signal)) {
    for (let first = 0; first < reply.starts.length;) {
      options.signal?.throwIfAborted();
      const piece = pieceAt(reply, first, options);
      first += piece.starts.length;
      yield piece;
    }
  }
}

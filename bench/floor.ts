import type { Db } from 'mongodb';
import type { DBReader } from 'tidemark';

const CONCURRENCY = 2;

interface CursorInternals {
  fetchBatch(): Promise<void>;
}

/**
 * Plans a reader's queries, and gives the call that sends them as tidemark would, drops each reply unread, and counts
 * the documents. The driver's public calls would walk every reply.
 */
export async function floorOf(
  db: Db,
  reader: Pick<DBReader, 'source' | 'explain'>,
  query: { readonly batchSize: number; readonly projection?: object },
): Promise<() => Promise<number>> {
  const filters = (await reader.explain()).partitions.map(({ lower, upper }) => {
    if (!lower) return upper ? { _id: { $not: { $gte: upper } } } : {};
    return { _id: upper ? { $gte: lower, $lt: upper } : { $gte: lower } };
  });
  let rows = 0;
  async function lane(): Promise<void> {
    for (let filter = filters.shift(); filter; filter = filters.shift()) {
      const cursor = db
        .runCursorCommand({ find: reader.source, filter, ...query }, { ignoreUndefined: true })
        .setBatchSize(query.batchSize);
      for (let isLast = false; !isLast;) {
        await (cursor as unknown as CursorInternals).fetchBatch();
        isLast = cursor.id!.isZero();
        // All replies but the last are full. If one is not, the contenders' counts will differ.
        rows += isLast ? cursor.bufferedCount() : query.batchSize;
      }
    }
  }
  return () => Promise.all(Array.from({ length: CONCURRENCY }, lane)).then(() => rows);
}

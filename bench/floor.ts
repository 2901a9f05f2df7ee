import type { Db } from 'mongodb';

interface CursorInternals {
  fetchBatch(): Promise<void>;
}

/**
 * Scans a collection with one cursor, drops each reply unread, and counts the documents. The driver's public calls would
 * walk every reply. `batchSize` documents must fit a reply of 16 MiB.
 */
export async function plainScan(
  db: Db,
  collection: string,
  { batchSize = 16_384, projection }: { readonly batchSize?: number; readonly projection?: object } = {},
): Promise<number> {
  const cursor = db
    .runCursorCommand({ find: collection, batchSize, projection }, { ignoreUndefined: true })
    .setBatchSize(batchSize);
  // All replies but the last are full. If one is not, the contenders' counts will differ.
  for (let rows = 0; ; rows += batchSize) {
    await (cursor as unknown as CursorInternals).fetchBatch();
    if (cursor.id!.isZero()) return rows + cursor.bufferedCount();
  }
}

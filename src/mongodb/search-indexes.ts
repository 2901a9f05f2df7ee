import type { Connection } from './connection.js';
import { isForbidden, isRetryable, serverCodeOf } from './driver-errors.js';

/** Search indexes live outside the server, and are tied to a collection's UUID. Where they are hidden, Atlas may have some. */
export async function mayHaveSearchIndexes(connection: Connection, collection: string): Promise<boolean> {
  return connection.use(`list the search indexes of ${collection}`, async ({ client, db }) => {
    try {
      const command = { aggregate: collection, pipeline: [{ $listSearchIndexes: {} }], cursor: {} };
      return (await db.command(command)).cursor.firstBatch.length > 0;
    } catch (error) {
      if (isRetryable(error) || serverCodeOf(error) === undefined) throw error;
      // Any other refusal comes from a server without search, in words that differ by version.
      const { srvHost, hosts } = client.options;
      return isForbidden(error) && /\.mongodb(gov)?\.net\b/.test(`${srvHost},${hosts}`);
    }
  });
}

import type { Document } from 'mongodb';
import type { Connection } from './connection.js';
import { isForbidden } from './driver-errors.js';

export { isRouter } from './hello.js';

export interface Sharding {
  /** The paths of the shard key. Undefined for a user who may not read the `config` database. */
  readonly key: readonly string[] | undefined;
}

/** For a connection to a router. A collection counts as sharded where the server will not say, which is safe for any. */
export async function shardingOf(connection: Connection, collection: string): Promise<Sharding | undefined> {
  return connection.use(`inspect ${collection}`, async ({ db, sibling }) => {
    try {
      // A time series is listed under the collection that holds its buckets.
      const names = [collection, `system.buckets.${collection}`].map((name) => `${db.databaseName}.${name}`);
      const entry = await sibling('config')
        .collection<Document & { _id: string }>('collections')
        .findOne(
          { _id: { $in: names }, dropped: { $ne: true }, unsplittable: { $ne: true } },
          { readPreference: 'primary', readConcern: { level: 'local' } },
        );
      return entry ? { key: Object.keys(entry.key) } : undefined;
    } catch (error) {
      if (!isForbidden(error)) throw error;
    }
    const { sharded } = await db
      .command({ collStats: collection })
      .catch((error) => (isForbidden(error) ? { sharded: true } : Promise.reject(error)));
    return sharded ? { key: undefined } : undefined;
  });
}

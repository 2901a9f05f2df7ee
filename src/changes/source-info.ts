import { ReadPreference, type Document, type Timestamp } from 'mongodb';
import { describeCollection } from '../mongodb/catalog.js';
import { isRouter } from '../mongodb/sharding.js';
import type { Source } from '../mongodb/source.js';
import { ConfigError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';

/** A source as it is now. */
export interface SourceInfo {
  /** A cluster time that no finished write lies after. */
  readonly now: Timestamp;
  /** Undefined if the collection does not exist. */
  readonly identity: string | undefined;
  readonly collation: Document | undefined;
  /** Whether it is read through the router of a sharded cluster. */
  readonly isRouter: boolean;
}

const OTHER_WAYS = 'give hwm an expression and load incrementally, or overwrite the target with a snapshot';

/** Throws for a source that has no change stream. Later reads of `source` see every write up to now. */
export async function inspectSource(source: Source): Promise<SourceInfo> {
  const { connection, collection } = source;
  const refusal = (fault: string, remedy: string): ConfigError =>
    new ConfigError(`The changes of ${printable(collection)} cannot be followed, because ${fault}. ${remedy}.`, {
      reason: 'cannotFollow',
      facts: { collection },
    });
  const hello = (): Promise<Document> => source.command({ hello: 1 }, ReadPreference.primaryPreferred);

  const [server] = await Promise.all([hello(), source.synchronize()]);
  if (!isRouter(server) && server.setName === undefined) {
    throw refusal(
      'its server is a standalone one, which keeps no oplog',
      `Run the server as a replica set, which may have one member. Otherwise ${OTHER_WAYS}`,
    );
  }
  const found = await describeCollection(connection, collection);
  if (found?.type === 'view') {
    const base = found.options?.viewOn ? quote(found.options.viewOn) : 'its collection';
    throw refusal('it is a view', `Read ${base} with the view's stages as the pipeline, or ${OTHER_WAYS}`);
  }
  if (found?.type === 'timeseries') throw refusal('it is a time series', `Instead, ${OTHER_WAYS}`);
  if (found && !found.info?.uuid) {
    throw refusal(
      'this user may not see its UUID, which tells it from a later collection of its name',
      'Give the user the listCollections privilege, which the role "read" has',
    );
  }
  const facts = { identity: source.identity, collation: found?.options?.collation, isRouter: isRouter(server) };
  if (!facts.isRouter) return { ...facts, now: source.seen!.operationTime };
  // A router knows of the writes that went through another only after it has heard from the shards.
  // The time must come from that very reply, since the next request may go to another router.
  const { $clusterTime: clusterTime } = await source.explain({ filter: {}, limit: 1 }).catch(hello);
  source.seen = { operationTime: clusterTime.clusterTime, clusterTime };
  return { ...facts, now: clusterTime.clusterTime };
}

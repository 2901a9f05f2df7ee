import { ReadPreference, type Document, type Timestamp } from 'mongodb';
import { describeCollection } from '../mongodb/catalog.js';
import { isRouter } from '../mongodb/sharding.js';
import type { Source } from '../mongodb/source.js';
import { pause } from '../support/abort.js';
import { ConfigError, ConnectionError } from '../support/errors.js';
import { printable, quote } from '../support/text.js';
import { andRunAgain } from '../support/wording.js';

/** A source as it is now. */
export interface SourceInfo {
  /** A cluster time that no finished write lies after. */
  readonly now: Timestamp;
  /** How far the server's clock is ahead of this machine's. */
  readonly clockOffsetMs: number;
  /** Undefined if the collection does not exist. */
  readonly identity: string | undefined;
  readonly collation: Document | undefined;
  /** Whether it is read through the router of a sharded cluster. */
  readonly isRouter: boolean;
  /** The shards that hold the collection, as far as a router tells. */
  readonly shards: readonly string[];
  /** Undefined if a router or a secondary has answered. */
  readonly primary: Primary | undefined;
}

interface Primary {
  /** In hex, which sorts as the elections do. */
  readonly electionId: string;
  readonly processId: string;
  /** The times of its last write, and of the last that a majority has. */
  readonly writtenAt: Timestamp;
  readonly committedAt: Timestamp;
}

function primaryOf({ secondary, electionId, topologyVersion, lastWrite }: Document): Primary | undefined {
  if (secondary || !electionId || !topologyVersion || !lastWrite?.majorityOpTime) return undefined;
  return {
    electionId: String(electionId),
    processId: String(topologyVersion.processId),
    writtenAt: lastWrite.opTime.ts,
    committedAt: lastWrite.majorityOpTime.ts,
  };
}

const KEY_WAIT = { attempts: 60, ms: 250 };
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

  const timed = hello().then((reply) => ({ server: reply, clockOffsetMs: Number(reply.localTime) - Date.now() || 0 }));
  const [{ server, clockOffsetMs }] = await Promise.all([timed, source.synchronize()]);
  if (!isRouter(server) && server.setName === undefined) {
    throw refusal(
      'its server is a standalone one, which keeps no oplog',
      `Run the server as a replica set, which may have one member. Otherwise ${OTHER_WAYS}`,
    );
  }
  await awaitClusterTime(source);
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
  const shards = facts.isRouter ? await shardsOf(source) : [];
  return { ...facts, now: source.seen!.operationTime, clockOffsetMs, shards, primary: primaryOf(server) };
}

/** A member that has just started tells no cluster time until it has the keys that sign it. */
async function awaitClusterTime(source: Source): Promise<void> {
  for (let attempt = 0; !source.seen; attempt++) {
    if (attempt === KEY_WAIT.attempts) {
      throw new ConnectionError(
        (audience) =>
          `The server of ${printable(source.collection)} tells no cluster time, as while it starts. Check its replica set${andRunAgain(audience)}.`,
      );
    }
    await pause(KEY_WAIT.ms, source.settings.signal);
    await source.synchronize();
  }
}

async function shardsOf(source: Source): Promise<string[]> {
  const plan = await source.explain({ filter: {}, limit: 1 }).catch(() => {});
  return (plan?.queryPlanner?.winningPlan?.shards ?? []).map(({ shardName }: Document) => String(shardName));
}

import { BSON, ReadPreference } from 'mongodb';
import type { ClientSession, ClusterTime, Db, Document, ReadConcernLevel, RunCommandCursor, Timestamp } from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { readDocument } from '../bson/values.js';
import { abortable } from '../support/abort.js';
import { ConnectionError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';
import { andRunAgain } from '../support/wording.js';
import type { Connection, Lease } from './connection.js';
import { listAsAllowed, ServerCode, serverCodeOf } from './driver-errors.js';
import { commandFor, type Query } from './query.js';
import { StalledWrite, watchingReplication } from './replication-watch.js';
import { repliesOf, type Reply } from './replies.js';
import { Retries } from './retries.js';
import { isRouter } from './sharding.js';
import { Pace } from './throttle.js';

export interface ReadSettings {
  readonly readPreference?: ReadPreference;
  readonly readConcern?: ReadConcernLevel;
  /** Without `readConcern`: whether the connection's level is raised to majority. */
  readonly backsMark?: boolean;
  readonly comment?: string;
  readonly maxTimeMS?: number;
  readonly maxRetries?: number;
  readonly signal?: AbortSignal;
}

/** Lets a query that broke off start again without repeating a document. */
export interface Resumption {
  /** Notes the documents of a reply, and gives those that have not been given before. */
  admit(documents: RawDocuments): RawDocuments;
  /** Prepares for another attempt, or gives the reason why there can be none. */
  restart(): Promise<string | undefined>;
}

export interface Moment {
  readonly operationTime: Timestamp;
  readonly clusterTime: ClusterTime;
}

function momentOf({ operationTime, $clusterTime: clusterTime }: Document): Moment | undefined {
  return operationTime && clusterTime && { operationTime, clusterTime };
}

/** The level for a read that backs a mark, which must not see what an election can still undo. */
export function atLeastMajority(level: ReadConcernLevel | undefined): ReadConcernLevel {
  return level === 'snapshot' || level === 'linearizable' ? level : 'majority';
}

/** SnapshotTooOld, SnapshotUnavailable (as for a capped collection), StaleChunkHistory and MigrationConflict. */
const SNAPSHOT_FAULTS = [239, 246, 250, 272];

/** A cursor lives as long as its session, which the server ends after 30 idle minutes. */
const SESSION_REFRESH_MS = 5 * 60_000;

/** A collection to query. After `synchronize`, no query sees older data than the one before it, on whichever member. */
export class Source {
  /** Which collection had the name at `synchronize`. */
  identity: string | undefined;
  /** The latest cluster time that a query has seen. */
  seen: Moment | undefined;
  /** Known after `identify`. */
  isCapped = false;
  isClustered: boolean | undefined;

  constructor(
    readonly connection: Connection,
    readonly collection: string,
    readonly settings: ReadSettings,
  ) {}

  /** Gives the server's clock in milliseconds. Later queries see every write made before it, and a snapshot no other. */
  async synchronize(): Promise<number> {
    const [hello, identity] = await Promise.all([
      this.command({ hello: 1 }, ReadPreference.primaryPreferred),
      this.identify(),
    ]);
    this.identity = identity;
    this.seen = await this.presentMoment(hello);
    if (hello.arbiters) await this.awaitMajority();
    // A secondary has the writes only up to the time that it has replicated.
    return Math.min(hello.localTime, (hello.secondary && hello.lastWrite?.lastWriteDate) || Infinity);
  }

  /** Tells this collection from another of its name: by its UUID where the user may see that. Undefined if there is none. */
  async identify(): Promise<string | undefined> {
    const listing = { listCollections: 1, filter: { name: this.collection } };
    const { cursor } = await listAsAllowed((options) =>
      this.command({ ...listing, ...options }, ReadPreference.primaryPreferred),
    );
    const [found] = cursor.firstBatch;
    this.isCapped = found?.options?.capped === true;
    this.isClustered = found?.type === 'collection' && Boolean(found.options?.clusteredIndex);
    return found && `${found.type} ${found.info?.uuid ?? ''}`;
  }

  /** Whether all queries read at one cluster time, by the reader's own setting or the connection's. */
  isOneSnapshot(): Promise<boolean> {
    return this.ask(async (db) => this.levelIn(db) === 'snapshot');
  }

  async readsSecondariesOfShards(): Promise<boolean> {
    const { mode } = await this.ask(async (db) => this.settings.readPreference ?? db.readPreference);
    return mode !== 'primary' && isRouter(await this.command({ hello: 1 }));
  }

  /** A query that breaks off is sent again: always before its first document, and after that by its token or a `resumption`. */
  async *replies(
    query: Query,
    resumption?: Resumption,
    signal: AbortSignal | undefined = this.settings.signal,
  ): AsyncGenerator<Reply> {
    const retries = this.retries(signal);
    const withoutSnapshot = (): Query => ({ ...query, snapshot: undefined, hint: query.snapshot!.otherwise() });
    for (let given = 0; ;) {
      const givenBefore = given;
      const start = query.snapshot && (await this.snapshotStart());
      if (query.snapshot && !start) query = withoutSnapshot();
      try {
        for await (const reply of this.attempt(query, query.natural ? 0 : given, start ?? this.seen, signal)) {
          if (query.natural && reply.token) {
            const limit = query.limit && query.limit - reply.starts.length;
            query = { ...query, limit, natural: { after: reply.token } };
          }
          const documents = resumption?.admit(reply) ?? reply;
          if (documents.starts.length === 0) continue;
          given += documents.starts.length;
          retries.noteProgress();
          yield documents;
          if (query.natural && query.limit === 0) return;
        }
        return;
      } catch (error) {
        const obstacle = async (): Promise<string | undefined> => {
          if (given === 0) return undefined;
          return resumption ? resumption.restart() : query.natural ? undefined : 'this query cannot be resumed';
        };
        // The limit is on each query, and a large collection takes as many as it needs.
        if (query.natural && given > givenBefore && serverCodeOf(error) === ServerCode.MaxTimeMSExpired) continue;
        if (!query.snapshot || !SNAPSHOT_FAULTS.includes(serverCodeOf(error)!)) await retries.survive(error, obstacle);
        else if (await obstacle()) throw error;
        // A snapshot that gave rows has only expired, and the next will give more.
        else if (given === givenBefore) query = withoutSnapshot();
      }
    }
  }

  /** The first document that a query finds, as the only one of its reply. */
  async first(query: Query): Promise<RawDocuments | undefined> {
    let found: RawDocuments | undefined;
    const limited = query.stages ? { ...query, stages: [...query.stages, { $limit: 1 }] } : { ...query, limit: 1 };
    for await (const reply of this.replies(limited)) found = reply;
    return found;
  }

  async firstDocument(query: Query): Promise<Fields | undefined> {
    const found = await this.first(query);
    return found && readDocument(found.input, found.starts[0]);
  }

  /** The server's own counter, which costs no scan. */
  async estimatedCount(collection: string = this.collection): Promise<number> {
    return Number((await this.command({ count: collection })).n);
  }

  async count(query: Query, limit?: number): Promise<number> {
    const stages = [...(query.stages ?? []), ...(limit ? [{ $limit: limit }] : []), { $count: 'n' }];
    const result = await this.firstDocument({ ...query, stages });
    return Number(result?.n ?? 0);
  }

  /** The planner's answer to a query, which is not run. */
  async explain(query: Query): Promise<Document> {
    return this.command({ explain: commandFor(this.collection, query), verbosity: 'queryPlanner' });
  }

  /** Runs a command that changes nothing, by default on a member that serves this source's reads. */
  command(command: Document, from: ReadPreference | undefined = this.settings.readPreference): Promise<Document> {
    // A validator or a view may have a regex that JavaScript cannot compile.
    const options = { ignoreUndefined: true, bsonRegExp: true };
    const send = (): Promise<Document> =>
      this.ask((db) => db.command(command, { ...options, readPreference: from ?? db.readPreference }));
    const turn = { isUrgent: true, signal: this.settings.signal };
    return this.connection.throttle?.run(turn, send, BSON.calculateObjectSize) ?? send();
  }

  /** With an arbiter, a primary's writes may reach no majority. A read that waits for one would hang. */
  private async awaitMajority(): Promise<void> {
    await this.ask(async (db) => {
      if (!['majority', 'snapshot'].includes(this.levelIn(db)!)) return;
      await watchingReplication(db, { w: 'majority' }, async (signal) => {
        for await (const none of this.replies({ filter: { _id: { $in: [] } } }, undefined, signal)) void none;
      }).catch((cause) => {
        if (!(cause instanceof StalledWrite)) throw cause;
        throw new ConnectionError(
          (audience) =>
            `${printable(this.collection)} cannot be read with majority concern, which a mark or a snapshot needs: ${cause.message}. Bring the members back${andRunAgain(audience)}.`,
          { cause, reason: 'majorityUnreachable', facts: { collection: this.collection } },
        );
      });
    });
  }

  private async ask<Answer>(question: (db: Db) => Promise<Answer>): Promise<Answer> {
    const { signal } = this.settings;
    for (const retries = this.retries(signal); ;) {
      try {
        signal?.throwIfAborted();
        const asking = this.connection.use(this.action, ({ db }) => question(db));
        return await abortable(asking, signal);
      } catch (error) {
        await retries.survive(error);
      }
    }
  }

  /** A time that a snapshot must not lie before, so that it holds every write so far. Undefined if there can be none. */
  private async snapshotStart(): Promise<Moment | undefined> {
    if (this.seen) return this.seen;
    const hello = await this.command({ hello: 1 });
    // A snapshot waits for a majority, which a set with an arbiter may lack for days.
    return hello.arbiters ? undefined : this.presentMoment(hello);
  }

  /** A router knows of the writes that went through another only once it has heard from the shards, as for an explain. */
  private async presentMoment(hello: Document): Promise<Moment | undefined> {
    if (!isRouter(hello)) return momentOf(hello);
    const explain = { explain: commandFor(this.collection, { filter: {}, limit: 1 }), verbosity: 'queryPlanner' };
    // The time must come from that very reply, since the next request may go to another router.
    const { $clusterTime: clusterTime } = await this.command(explain, ReadPreference.primaryPreferred).catch((error) =>
      serverCodeOf(error) === undefined ? Promise.reject(error) : hello,
    );
    return clusterTime && { operationTime: clusterTime.clusterTime, clusterTime };
  }

  private levelIn(db: Db): ReadConcernLevel | undefined {
    const { readConcern, backsMark } = this.settings;
    const inherited = db.readConcern?.level as ReadConcernLevel | undefined;
    return readConcern ?? (backsMark ? atLeastMajority(inherited) : inherited);
  }

  private get action(): string {
    return `read ${this.collection}`;
  }

  private retries(signal: AbortSignal | undefined): Retries {
    return new Retries(this.collection, this.connection.logger, this.settings.maxRetries, signal);
  }

  private async *attempt(
    query: Query,
    given: number,
    after: Moment | undefined,
    signal: AbortSignal | undefined,
  ): AsyncGenerator<Reply> {
    const lease = await abortable(this.connection.lease(), signal, (late) => late.release());
    let release: (() => Promise<void>) | undefined;
    try {
      signal?.throwIfAborted();
      // An explicit session's cursors do not time out while a slow consumer holds them.
      const session = lease.client.startSession({ causalConsistency: after !== undefined });
      if (after) session.advanceClusterTime(after.clusterTime);
      release = this.keepAlive(session, lease, signal);
      const { throttle, logger } = this.connection;
      const pace = throttle && new Pace(throttle, { isUrgent: query.isUrgent, signal }, query.batchSize);
      const cursor = this.open(lease.db, pace ? { ...query, batchSize: pace.batchSize } : query, session, after);
      // A resumed query skips the documents already given in as few requests as it can, since each may fail again.
      if (query.batchSize) cursor.setBatchSize(Math.max(query.batchSize, given));
      for await (const reply of repliesOf(cursor, logger, pace)) {
        const resume = lease.pause();
        try {
          yield reply;
        } finally {
          resume();
        }
      }
      if (this.levelIn(lease.db) !== 'snapshot') this.remember(session);
    } catch (error) {
      throw serverCodeOf(error) === ServerCode.CappedPositionLost
        ? this.cappedOverrun(error)
        : this.connection.failure(error, this.action);
    } finally {
      await release?.();
      lease.release();
    }
  }

  private cappedOverrun(cause: unknown): ConnectionError {
    return new ConnectionError(
      `${printable(this.collection)} is capped, and dropped documents before they were read. Those are gone, and running again reads the rest. ` +
        'Make the collection larger, or read it faster or more often.',
      { cause, reason: 'cappedOverrun', facts: { collection: this.collection } },
    );
  }

  /** Keeps a session alive, and on a signal ends what the server is doing for it. Gives the call that ends both. */
  private keepAlive(session: ClientSession, { client, db }: Lease, signal?: AbortSignal): () => Promise<void> {
    const readPreference = this.settings.readPreference ?? db.readPreference;
    const tell = (name: string): Promise<unknown> =>
      client
        .db('admin')
        .command({ [name]: [session.id] }, { readPreference })
        .catch(() => {});
    const heartbeat = setInterval(() => void tell('refreshSessions'), SESSION_REFRESH_MS).unref();
    let killing: Promise<unknown> | undefined;
    const kill = (): void => void (killing = tell('killSessions'));
    signal?.addEventListener('abort', kill);
    return async () => {
      clearInterval(heartbeat);
      signal?.removeEventListener('abort', kill);
      // The session goes back to a pool, where a late kill would hit its next user.
      await killing;
      await session.endSession();
    };
  }

  private remember({ operationTime, clusterTime }: ClientSession): void {
    if (!this.seen) return;
    if (clusterTime && operationTime?.greaterThan(this.seen.operationTime)) this.seen = { operationTime, clusterTime };
  }

  /** Spelt as a command, since the driver's helpers cannot name a cluster time. */
  private open(db: Db, query: Query, session: ClientSession, after: Moment | undefined): RunCommandCursor {
    const { readPreference = db.readPreference, comment, maxTimeMS } = this.settings;
    const usual = this.levelIn(db);
    const level = query.snapshot ? 'snapshot' : usual;
    const time = after &&
      level !== 'available' &&
      level !== 'linearizable' && {
        [usual === 'snapshot' ? 'atClusterTime' : 'afterClusterTime']: after.operationTime,
      };
    const command = {
      ...commandFor(this.collection, query),
      readConcern: level || time ? { level, ...time } : undefined,
      comment,
      maxTimeMS,
    };
    return db.runCursorCommand(command, { session, readPreference, raw: true, ignoreUndefined: true });
  }
}

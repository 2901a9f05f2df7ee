import type {
  AbstractCursor,
  ClientSession,
  ClusterTime,
  Db,
  Document,
  Hint,
  ReadConcernLevel,
  ReadPreferenceLike,
  Timestamp,
} from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { readDocument } from '../bson/values.js';
import type { Fields } from '../support/objects.js';
import type { Connection, Lease } from './connection.js';
import { repliesOf } from './replies.js';
import { pipelineOf } from './stages.js';

export interface Query {
  readonly filter: Fields;
  readonly sort?: Readonly<Record<string, 1 | -1>>;
  readonly skip?: number;
  readonly limit?: number;
  readonly projection?: Fields;
  /** Aggregation stages that follow the filter. They rule out the four keys above. */
  readonly stages?: readonly Fields[];
  readonly hint?: Hint;
  readonly batchSize?: number;
  readonly allowDiskUse?: boolean;
}

export interface ReadSettings {
  readonly readPreference?: ReadPreferenceLike;
  readonly readConcern?: ReadConcernLevel;
}

/** All of these filters. Each keeps its own keys, so that none can override another. */
export function allOf(...filters: (Fields | undefined)[]): Fields {
  const clauses = filters.filter((filter) => filter !== undefined && Object.keys(filter).length > 0) as Fields[];
  return clauses.length > 1 ? { $and: clauses } : (clauses[0] ?? {});
}

/** A collection to query. After `synchronize`, no query sees older data than the one before it, on whichever member. */
export class Source {
  private seen: { operationTime: Timestamp; clusterTime: ClusterTime } | undefined;

  constructor(
    readonly connection: Connection,
    readonly collection: string,
    private readonly settings: ReadSettings,
  ) {}

  /** Gives the server's clock in milliseconds. Later queries see every write made before it. */
  async synchronize(): Promise<number> {
    const hello = await this.connection.use(this.action, ({ db }) =>
      db.command({ hello: 1 }, { readPreference: 'primaryPreferred', promoteValues: true }),
    );
    if (hello.operationTime && hello.$clusterTime)
      this.seen = { operationTime: hello.operationTime, clusterTime: hello.$clusterTime };
    // A secondary vouches only for the time up to which it has replicated.
    return Math.min(hello.localTime, (hello.secondary && hello.lastWrite?.lastWriteDate) || Infinity);
  }

  async *replies(query: Query): AsyncGenerator<RawDocuments> {
    const lease = await this.connection.lease();
    let session: ClientSession | undefined;
    try {
      session = this.startSession(lease);
      yield* repliesOf(this.open(lease.db, query, session), this.connection.logger);
      this.remember(session);
    } catch (error) {
      throw this.connection.failure(error, this.action);
    } finally {
      await session?.endSession();
      lease.release();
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

  async count(query: Query): Promise<number> {
    const result = await this.firstDocument({ ...query, stages: [...(query.stages ?? []), { $count: 'n' }] });
    return Number(result?.n ?? 0);
  }

  /** The planner's answer to a query, which is not run. */
  async explain({ filter, sort, limit, hint, stages }: Query): Promise<Document> {
    const explain = stages
      ? { aggregate: this.collection, pipeline: pipelineOf(filter, stages), cursor: {}, hint }
      : { find: this.collection, filter, sort, limit, hint };
    return this.command({ explain, verbosity: 'queryPlanner' });
  }

  /** Runs a command on a member that serves this source's reads. */
  async command(command: Document): Promise<Document> {
    return this.connection.use(this.action, ({ db }) =>
      db.command(command, { readPreference: this.settings.readPreference ?? db.readPreference, ignoreUndefined: true }),
    );
  }

  private get action(): string {
    return `read ${this.collection}`;
  }

  private startSession({ client }: Lease): ClientSession {
    const session = client.startSession({ causalConsistency: this.seen !== undefined });
    if (this.seen) {
      session.advanceClusterTime(this.seen.clusterTime);
      session.advanceOperationTime(this.seen.operationTime);
    }
    return session;
  }

  private remember({ operationTime, clusterTime }: ClientSession): void {
    if (this.seen && clusterTime && operationTime?.greaterThan(this.seen.operationTime))
      this.seen = { operationTime, clusterTime };
  }

  private open(db: Db, { filter, stages, ...rest }: Query, session: ClientSession): AbstractCursor {
    const { readPreference, readConcern } = this.settings;
    const options = {
      ...rest,
      session,
      raw: true,
      ...(readPreference && { readPreference }),
      ...(readConcern && { readConcern }),
    };
    const collection = db.collection(this.collection);
    return stages ? collection.aggregate(pipelineOf(filter, stages), options) : collection.find(filter, options);
  }
}

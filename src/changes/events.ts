import { setImmediate } from 'node:timers/promises';
import { BSON, type ClientSession, type RunCommandCursor, type Timestamp } from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { readValue } from '../bson/values.js';
import { parseReply } from '../mongodb/replies.js';
import type { Moment, Source } from '../mongodb/source.js';
import { abortable } from '../support/abort.js';
import { ConfigError, ConnectionError } from '../support/errors.js';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';
import { earlier, later, positionAt, tickAfter, type Position } from './position.js';

export const EVENTS_PER_PAGE = 8192;
export const IDLE_AWAIT_MS = 1000;
/** The oplog overran the open cursor. Opening it again tells whether the position is lost. */
export const CAPPED_POSITION_LOST = 136;
/** A connection may have gone silent, so closing goes on in the background after this. */
const CLOSE_WAIT_MS = 2000;

/** One reply of a change stream. */
export interface Page {
  readonly events: RawDocuments;
  /** How far the server has looked, which may be well past the last event. */
  readonly position: Required<Position>;
  /** A read at this moment sees every change up to that position. */
  readonly moment: Moment;
}

export interface StreamRequest {
  readonly from: Position;
  /** Whether it has the events of the source's whole database. */
  readonly isOfDatabase?: boolean;
  readonly stages: readonly Fields[];
  readonly batchSize: number;
  /** The server reads no further than it is asked to. For that the first page is empty, and says nothing. */
  readonly isProbe?: boolean;
  /** Makes idle shards report that they have reached this time now, and not at their next periodic write. */
  readonly goal?: Timestamp;
  readonly signal: AbortSignal;
}

export interface PageStream {
  /** The server answers as soon as it has an event, and with an empty page after `awaitMs`. */
  next(awaitMs: number): Promise<Page>;
  /** Has the server work on the next page while the caller deals with the last. */
  prefetch(): Promise<void>;
  close(): Promise<void>;
}

export type OpenStream = (source: Source, request: StreamRequest) => Promise<PageStream>;

/** What the driver's cursor keeps to itself. Its public change stream makes objects, and fetches nothing ahead. */
interface CursorInternals {
  cursorInit?(): Promise<void>;
  fetchBatch?(): Promise<void>;
  documents?: { toBytes?(): Uint8Array } | null;
}

/** An open change stream of one collection or database. */
export class EventStream implements PageStream {
  private pending: Promise<Page> | undefined;
  /** Ends a wait for the throttle. */
  private readonly closing = new AbortController();

  private constructor(
    private readonly source: Source,
    private readonly subject: string,
    private readonly cursor: RunCommandCursor,
    private readonly session: ClientSession,
    private readonly release: () => void,
    private readonly signal: AbortSignal,
  ) {}

  static async open(source: Source, request: StreamRequest): Promise<EventStream> {
    const { from, isOfDatabase, stages, batchSize, isProbe, goal, signal } = request;
    const lease = await abortable(source.connection.lease(), signal, (late) => late.release());
    const session = lease.client.startSession({ causalConsistency: false });
    if (source.seen) session.advanceClusterTime(source.seen.clusterTime);
    const { readPreference = lease.db.readPreference, comment } = source.settings;
    const start = from.token
      ? { resumeAfter: BSON.deserialize(Buffer.from(from.token, 'base64')) }
      : { startAtOperationTime: tickAfter(from.time) };
    const command = {
      aggregate: isOfDatabase ? 1 : source.collection,
      pipeline: [{ $changeStream: start }, ...stages],
      cursor: { batchSize: isProbe ? 0 : batchSize },
      readConcern: { level: 'majority', afterClusterTime: goal },
      comment,
    };
    const options = { session, readPreference, raw: true, ignoreUndefined: true, tailable: true, awaitData: true };
    const cursor = lease.db.runCursorCommand(command, options).setBatchSize(batchSize);
    const subject = isOfDatabase ? source.connection.database : source.collection;
    return new EventStream(source, subject, cursor, session, lease.release, signal);
  }

  async prefetch(): Promise<void> {
    (this.pending = this.fetch(1)).catch(() => {});
    // The request needs a turn of the event loop to reach the socket.
    await setImmediate();
  }

  async next(awaitMs: number): Promise<Page> {
    const page = await abortable((this.pending ??= this.fetch(awaitMs)), this.signal);
    this.pending = undefined;
    return page;
  }

  async close(): Promise<void> {
    this.closing.abort();
    await abortable(this.end(), AbortSignal.timeout(CLOSE_WAIT_MS)).catch(() => {});
  }

  private async end(): Promise<void> {
    try {
      // The server refuses to kill a cursor whose first reply is still on its way. Killing ends any later wait.
      if (this.cursor.id == null) await this.pending?.catch(() => {});
      await this.cursor.close();
      await this.pending?.catch(() => {});
      await this.session.endSession();
    } finally {
      this.release();
    }
  }

  private fetch(awaitMs: number): Promise<Page> {
    const send = (): Promise<Page> => this.request(awaitMs);
    const turn = { isUrgent: true, signal: this.closing.signal };
    return this.source.connection.throttle?.run(turn, send, ({ events }) => events.input.bytes.length) ?? send();
  }

  private async request(awaitMs: number): Promise<Page> {
    const { cursor, source, subject } = this;
    const internals = cursor as unknown as CursorInternals;
    if (cursor.closed || cursor.killed) {
      throw new ConnectionError(
        `The change stream of ${printable(subject)} was closed. Close a client only after its work has ended.`,
      );
    }
    cursor.setMaxTimeMS(awaitMs);
    // Each page is one reply. On a new cursor, `fetchBatch` would pass over an empty one and ask again.
    await (cursor.id == null ? internals.cursorInit?.() : internals.fetchBatch?.())?.catch((error) => {
      throw source.connection.failure(error, `follow the changes of ${subject}`);
    });
    const reply = internals.documents?.toBytes?.();
    if (!reply) {
      throw new ConfigError(
        'This version of the mongodb driver hides its replies, so changes cannot be followed. Connect with a uri, or with a client of driver 6.7 or later.',
        { reason: 'driverUnsupported' },
      );
    }
    internals.documents = null;
    return this.pageOf(parseReply(reply));
  }

  private pageOf(events: RawDocuments): Page {
    const { input, starts } = events;
    const token =
      input.field(input.field(0, 'cursor')!.at, 'postBatchResumeToken') ?? input.field(starts.at(-1)!, '_id');
    const position = positionAt(input, token!);
    const clusterTime = this.session.clusterTime!;
    // A member that has just started tells none.
    const told = input.field(0, 'operationTime');
    const operationTime = told ? (readValue(input, told) as Timestamp) : position.time;
    // A stream that starts after the latest write has a position that no read could wait for.
    const time = earlier(later(position.time, operationTime), clusterTime.clusterTime);
    return { events, position, moment: { operationTime: time, clusterTime } };
  }
}

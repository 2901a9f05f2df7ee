import type { Timestamp } from 'mongodb';
import { serverCodeOf } from '../mongodb/driver-errors.js';
import { Retries } from '../mongodb/retries.js';
import type { Source } from '../mongodb/source.js';
import { CAPPED_POSITION_LOST } from './events.js';
import type { OpenStream, Page, PageStream, StreamRequest } from './events.js';
import { lossFromServer, type HistoryLost } from './history-lost.js';
import { startOf } from './position.js';

/** A cursor without a hold on the oplog is replaced as soon as it can have one, before its start has left even a short oplog. */
const AWAIT_WITHOUT_HOLD_MS = 50;
/** About the size of an event that has only its token and its id. */
const EVENT_BYTES = 300;
/** The server fills a reply and then adds its last token, which holds an id. With long ids that is too much to send. */
const REPLY_TOO_LARGE = 10334;
const SHRINK_FACTOR = 16;

/** What a cursor on the change stream does with its pages. */
export interface PageHandler {
  /** The collection or the database, for messages. */
  readonly subject: string;
  /** Asked each time that the stream is opened. */
  request(): Omit<StreamRequest, 'signal'>;
  /** How long the server may wait for an event. */
  awaitMs(): number;
  /** `isBacklog` means that more events are waiting. */
  handle(page: Page, isBacklog: boolean): Promise<'next' | 'reopen' | 'stop'>;
  /** The stream is opened again unless this throws. */
  onHistoryLost(loss: HistoryLost): void;
  /** Called before the first page of each stream. */
  onOpened?(): void;
  onFault?(): void;
}

/** Hands on the pages of a change stream until the signal, and opens it again after a transient fault. */
export async function readPages(
  source: Source,
  open: OpenStream,
  handler: PageHandler,
  signal: AbortSignal,
): Promise<void> {
  const { connection, settings } = source;
  const retries = new Retries(handler.subject, connection.logger, settings.maxRetries, signal);
  retries.noteProgress();
  const maxEvents = Math.ceil((connection.throttle?.replyBytes ?? Infinity) / EVENT_BYTES);
  /** A time that the oplog is known to have reached, on each shard. */
  let reached: Timestamp | undefined;
  /** Limits the pages after a reply that was too large, until the backlog has been read. */
  let fewerEvents = Infinity;
  for (;;) {
    signal.throwIfAborted();
    const wanted = handler.request();
    const request = { ...wanted, batchSize: Math.min(wanted.batchSize, maxEvents, fewerEvents) };
    const start = startOf(request.from);
    // A cursor that starts after the oplog's last entry has no hold on it. If the oplog rolls over before its next
    // request, it goes on from what is left, with no error. Only a new cursor checks that its start is still there.
    let hasHold = [reached, request.goal].some((time) => time?.greaterThanOrEqual(start));
    let stream: PageStream | undefined;
    try {
      stream = await open(source, { ...request, signal });
      for (let isFirst = true; ; isFirst = false) {
        const page = await stream.next(Math.min(handler.awaitMs(), hasHold ? Infinity : AWAIT_WITHOUT_HOLD_MS));
        retries.noteProgress();
        if (isFirst) handler.onOpened?.();
        if (page.events.starts.length > 0 || page.position.time.greaterThan(start)) {
          reached = page.position.time;
          if (!hasHold && !isFirst) break;
          hasHold = true;
        }
        const isBacklog = page.events.starts.length === request.batchSize;
        if (isBacklog && !request.isProbe) await stream.prefetch();
        const then = await handler.handle(page, isBacklog);
        if (then === 'stop') return;
        const growsAgain = fewerEvents < Infinity && !isBacklog;
        if (growsAgain) fewerEvents = Infinity;
        if (then === 'reopen' || growsAgain) break;
      }
    } catch (error) {
      // The next cursor may be on another member.
      reached = undefined;
      const code = serverCodeOf(error);
      if (code === REPLY_TOO_LARGE && request.batchSize > 1) {
        fewerEvents = Math.ceil(request.batchSize / SHRINK_FACTOR);
        continue;
      }
      if (!signal.aborted) handler.onFault?.();
      const loss = lossFromServer(error);
      if (loss) handler.onHistoryLost(loss);
      else if (code !== CAPPED_POSITION_LOST) await retries.survive(error);
    } finally {
      await stream?.close();
    }
  }
}

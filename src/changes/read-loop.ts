import { serverCodeOf } from '../mongodb/driver-errors.js';
import { Retries } from '../mongodb/retries.js';
import type { Source } from '../mongodb/source.js';
import { CAPPED_POSITION_LOST, HISTORY_FAULTS } from './events.js';
import type { OpenStream, Page, PageStream, StreamRequest } from './events.js';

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
  onHistoryLost(cause: unknown): void;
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
  for (;;) {
    signal.throwIfAborted();
    const request = handler.request();
    let stream: PageStream | undefined;
    try {
      stream = await open(source, { ...request, signal });
      for (;;) {
        const page = await stream.next(handler.awaitMs());
        retries.noteProgress();
        const isBacklog = page.events.starts.length === request.batchSize;
        if (isBacklog) await stream.prefetch();
        const then = await handler.handle(page, isBacklog);
        if (then === 'stop') return;
        if (then === 'reopen') break;
      }
    } catch (error) {
      const code = serverCodeOf(error);
      if (HISTORY_FAULTS.includes(code!)) handler.onHistoryLost(error);
      else if (code !== CAPPED_POSITION_LOST) await retries.survive(error);
    } finally {
      await stream?.close();
    }
  }
}

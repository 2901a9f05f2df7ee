import type { Timestamp } from 'mongodb';
import type { Source } from '../mongodb/source.js';
import { anySignal } from '../support/abort.js';
import { systemClock } from '../support/clock.js';
import { EventStream } from './events.js';
import { Goal } from './goal.js';
import { positionAt, tickBefore, type Position } from './position.js';
import { readPages, type PageHandler } from './read-loop.js';
import type { SourceInfo } from './source-info.js';

export interface ProbeRequest {
  /** The earliest time of an event. */
  readonly from: Timestamp;
  readonly maxEvents: number;
  /** How long the server may scan its oplog, beyond what a round trip takes. */
  readonly scanMs?: number;
  /** The probe ends once the server has looked past this time. By default it looks up to now. */
  readonly upTo?: Timestamp;
  readonly signal?: AbortSignal;
}

export type ProbeResult =
  /** `isAll` is false if later events may follow. */
  | { readonly kind: 'events'; readonly lastAt: Timestamp; readonly isAll: boolean }
  | { readonly kind: 'none'; readonly upTo: Timestamp }
  /** The oplog no longer reaches back to `from`. */
  | { readonly kind: 'gone' }
  | { readonly kind: 'timedOut' };

const AWAIT_MS = 5;

/** Asks the change stream what the oplog has of a collection from a time on. That needs no right to read the oplog. */
export async function probe(
  source: Source,
  { now, isRouter }: Pick<SourceInfo, 'now' | 'isRouter'>,
  { from, maxEvents, scanMs, upTo, signal }: ProbeRequest,
): Promise<ProbeResult> {
  const goal = new Goal(now, isRouter, systemClock);
  const deadline = new AbortController();
  const startedAt = systemClock.now();
  let cancelDeadline: (() => void) | undefined;
  let position: Position = { time: tickBefore(from) };
  let hasScanned = false;
  let result: ProbeResult = { kind: 'timedOut' };
  const end = (found: ProbeResult): 'stop' => {
    result = found;
    return 'stop';
  };
  const handler: PageHandler = {
    subject: source.collection,
    request: () => ({
      from: position,
      stages: [{ $project: { _id: 1 } }],
      batchSize: maxEvents,
      isProbe: true,
      goal: goal.requested,
    }),
    awaitMs: () => AWAIT_MS,
    onOpened: () => {
      hasScanned = false;
      if (scanMs === undefined) return;
      cancelDeadline ??= systemClock.after(scanMs + 2 * (systemClock.now() - startedAt), () => deadline.abort());
    },
    handle: async (page) => {
      if (!hasScanned) {
        hasScanned = true;
        return 'next';
      }
      const then = goal.note(page);
      const { input, starts } = page.events;
      position = page.position;
      if (starts.length > 0) {
        const lastAt = positionAt(input, input.field(starts.at(-1)!, '_id')!).time;
        return end({ kind: 'events', lastAt, isAll: starts.length < maxEvents && !position.time.lessThan(now) });
      }
      const isDone = goal.isReached || (upTo !== undefined && position.time.greaterThan(upTo));
      return isDone ? end({ kind: 'none', upTo: position.time }) : then;
    },
    onHistoryLost: (loss) => {
      end({ kind: 'gone' });
      deadline.abort(loss);
    },
  };
  try {
    await readPages(source, EventStream.open, handler, anySignal(deadline.signal, signal, source.settings.signal));
  } catch (error) {
    if (!deadline.signal.aborted || error !== deadline.signal.reason) throw error;
  } finally {
    cancelDeadline?.();
  }
  return result;
}

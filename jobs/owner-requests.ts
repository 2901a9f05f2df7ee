import { randomUUID } from 'node:crypto';
import type { OwnerRequest, StreamRecord } from '../hwm-store/stream-record.js';
import { anySignal, pause } from '../src/support/abort.js';
import { Log } from '../src/support/logger.js';
import { printable, quote } from '../src/support/text.js';
import { holderOf, MarkLease } from '../strategies/changes/lease.js';
import type { Scheduler } from '../strategies/changes/scheduler.js';
import type { Stream } from './stream.js';

const LEASE_MS = 15_000;
const ANSWER_POLL_MS = 250;
const MIN_REQUEST_POLL_MS = 1000;
const WARN_AFTER_MS = 30_000;

export type Task = Pick<OwnerRequest, 'task' | 'options'>;

/** A request as its runner sees it. */
export interface TakenRequest extends Task {
  answer(answer: unknown): Promise<void>;
}

/** A command that has gone has taken its request along, and gets no answer. */
function amend(record: StreamRecord, id: string, news: Partial<OwnerRequest>): Promise<void> {
  return record.update(({ requests }) =>
    requests?.[id] ? { requests: { ...requests, [id]: { ...requests[id], ...news } } } : {},
  );
}

/** The first request to the holder of this lease that has no answer, unless its id is among `busy`. */
export function openRequestIn(
  requests: Readonly<Record<string, OwnerRequest>> | undefined,
  { holder }: MarkLease,
  busy: ReadonlyMap<string, unknown> = new Map(),
): string | undefined {
  const isOpen = ([id, request]: [string, OwnerRequest]): boolean =>
    request.holder === holder && request.answer === undefined && !busy.has(id);
  return Object.entries(requests ?? {}).find(isOpen)?.[0];
}

export async function takeRequest(record: StreamRecord, id: string, task: Task): Promise<TakenRequest> {
  await amend(record, id, { isTaken: true });
  return { ...task, answer: (answer) => amend(record, id, { answer }) };
}

/** Hundreds of followers look less often, so that the store gets about as many reads as renewals of leases. */
export function requestPollMs({ minLeaseMs }: Scheduler): number {
  return Math.max(MIN_REQUEST_POLL_MS, minLeaseMs / 2);
}

/** Addresses the request to each runner that gets the lease, and waits for the answer of one. */
async function answerTo(stream: Stream, id: string, task: Task, own: MarkLease, log: Log, signal: AbortSignal) {
  const { store, record } = stream;
  let askedAt = Infinity;
  for (; ; await pause(ANSWER_POLL_MS, signal)) {
    const [lease, { requests }] = await Promise.all([store.getLease?.(record.name), record.read()]);
    const request = requests?.[id];
    if (request?.answer !== undefined) return { answer: request.answer };
    const holder = lease && holderOf(lease.token);
    if (!lease || holder === undefined || holder === own.holder) continue;
    if (request?.holder !== holder) {
      askedAt = performance.now();
      await record.update(({ requests: all = {} }) => {
        const live = Object.entries(all).filter(([, each]) => each.holder === holder);
        return { requests: { ...Object.fromEntries(live), [id]: { ...task, holder } } };
      });
    } else if (!request.isTaken && performance.now() - askedAt > WARN_AFTER_MS) {
      askedAt = Infinity;
      log.warn(
        `${printable(lease.runner)} runs the stream ${quote(stream.name)}, and has not begun its ${task.task}. It may be busy, or be no follower of this release. This command waits, and does the work itself once that runner has ended.`,
        'requestNotTaken',
        { stream: stream.name, runner: lease.runner },
      );
    }
  }
}

/** Has a task done by the holder of the stream's lease. Where there is none, or it dies, `work` does it under the lease. */
export async function byOwner<Answer>(
  stream: Stream,
  task: Task,
  { log, signal }: { readonly log: Log; readonly signal: AbortSignal },
  work: (lease: MarkLease) => Promise<Answer>,
): Promise<Answer> {
  const { store, record } = stream;
  const id = randomUUID();
  // Its warnings are of standing by, which a command that waits for an answer does not do.
  const lease = new MarkLease(store, record.name, LEASE_MS, new Log(() => {}));
  const decided = new AbortController();
  const waiting = anySignal(signal, decided.signal);
  const attempts = [lease.acquire(true, waiting), answerTo(stream, id, task, lease, log, waiting)] as const;
  try {
    let answer = await Promise.race(attempts)
      .then((first) => first?.answer)
      .finally(() => (decided.abort(), Promise.allSettled(attempts)));
    // A runner may have answered just before it ended.
    answer ??= (await record.read()).requests?.[id]?.answer;
    return (answer as Answer | undefined) ?? (await work(lease));
  } finally {
    await lease.release();
    // One that stays is addressed to a single runner, and the next request removes it once that has ended.
    await record
      .update(({ requests = {} }) => {
        const others = Object.entries(requests).filter(([key]) => key !== id);
        return { requests: others.length > 0 ? Object.fromEntries(others) : undefined };
      })
      .catch(() => {});
  }
}

import { pause } from '../src/support/abort.js';
import type { Clock } from '../src/support/clock.js';
import { messageFor } from '../src/support/errors.js';
import type { Log } from '../src/support/logger.js';
import type { Semaphore } from '../src/support/semaphore.js';
import { messageOf, plural, quote } from '../src/support/text.js';
import { isTransient } from '../src/support/transient.js';
import { followerStore } from '../strategies/changes/follower-store.js';
import { MarkLease } from '../strategies/changes/lease.js';
import type { Scheduler } from '../strategies/changes/scheduler.js';
import { guardOverwrite } from './origin.js';
import type { StreamVerdict } from './results.js';
import type { Stream } from './stream.js';
import { sourceOf } from './verify-stream.js';

const LEASE_MS = 15_000;
const FIRST_DELAY_MS = 1000;
const MAX_DELAY_MS = 300_000;
/** How often a stream that is due for `verify`, and busy or standing by, is looked at again. */
const BUSY_POLL_MS = 1000;

export interface Repetition {
  readonly scheduler: Scheduler;
  readonly log: Log;
  readonly signal: AbortSignal;
  onStandby(): void;
  /** Called with each transient fault. */
  onFault(error: unknown): void;
  run(): Promise<void>;
  /** Passes the time up to the next run. */
  wait(ms: number, lease: MarkLease): Promise<void>;
}

/** Runs a stream at once and then on its schedule, until the signal. A lease makes a second process stand by. */
export async function repeat(stream: Stream, repetition: Repetition): Promise<never> {
  const { scheduler, log, signal, onStandby, onFault, run, wait } = repetition;
  const { clock } = scheduler;
  const everyMs = stream.policy.everyMs!;
  const lease = new MarkLease(followerStore(stream.store, scheduler.leaseRequests), stream.record.name, LEASE_MS, log);
  try {
    for (let failures = 0; ;) {
      let delayMs: number;
      try {
        await lease.acquire(true, signal, onStandby);
        const startedAt = clock.now();
        const { reading, target } = stream.open({ signal });
        if (stream.mark === undefined && target.isOverwrite)
          await guardOverwrite(stream.record, stream.name, sourceOf(reading));
        await run();
        if (failures > 0) log.recovered(`The stream ${quote(stream.name)} is going again.`, { stream: stream.name });
        failures = 0;
        delayMs = startedAt + everyMs - clock.now();
      } catch (error) {
        if (signal.aborted || !isTransient(error)) throw error;
        onFault(error);
        delayMs = Math.min(FIRST_DELAY_MS * 2 ** failures++, MAX_DELAY_MS, everyMs);
        const subject = `The stream ${quote(stream.name)} is held up, and tries again in ${delayMs / 1000} s`;
        log.warn(
          (audience) => `${subject}: ${messageOf(messageFor(error as Error, { ...audience, isRetried: true }))}.`,
          'retrying',
          { stream: stream.name, error, delayMs },
        );
      }
      await wait(delayMs, lease);
    }
  } finally {
    await lease.release();
  }
}

export interface Verification {
  readonly clock: Clock;
  readonly log: Log;
  readonly signal: AbortSignal;
  /** Lets one stream be compared at a time. */
  readonly turns: Semaphore;
  verify(repair: boolean): Promise<StreamVerdict>;
}

/** The milliseconds until a stream is due. The record keeps that time, so that neither a restart nor a standby moves it. */
async function untilDue({ record, policy }: Stream, since: Date): Promise<number> {
  await record.update((fields) => (fields.verified ? {} : { verified: { scheduledFrom: since.toISOString() } }));
  const { verified } = await record.read();
  const from = Date.parse(verified?.scheduledFrom ?? '') || since.getTime();
  return Math.min(from - Date.now(), 0) + policy.verify!.everyMs;
}

/** Compares a stream's target with its source on its schedule, while this process keeps it up to date. Ends at the signal. */
export async function verifyOnSchedule(stream: Stream, settings: Verification): Promise<never> {
  const { clock, log, signal, turns } = settings;
  const { everyMs, repair } = stream.policy.verify!;
  const isKept = (): boolean => stream.state === 'following' || stream.state === 'done';
  let since = new Date();
  for (;;) {
    while (!isKept()) await pause(Math.min(BUSY_POLL_MS, everyMs), signal, clock);
    // The stream itself reports a store that fails.
    const waitMs = await untilDue(stream, since).catch(() => Math.min(everyMs, MAX_DELAY_MS));
    if (waitMs > 0) {
      await pause(waitMs, signal, clock);
      continue;
    }
    const release = await turns.acquire(false, signal);
    const verdict = await (async () => (isKept() ? settings.verify(repair) : undefined))().finally(release);
    if (!verdict) continue;
    report(verdict, log);
    // One that could not be made is tried again well before the next is due.
    since = new Date(Date.now() - (verdict.state === 'failed' ? Math.max(0, everyMs - 12 * MAX_DELAY_MS) : 0));
    const scheduledFrom = since.toISOString();
    await stream.record.update(({ verified }) => ({ verified: { ...verified, scheduledFrom } })).catch(() => {});
  }
}

function report({ name: stream, ok, problem, repaired }: StreamVerdict, log: Log): void {
  const subject = `The scheduled verify of ${quote(stream)}`;
  if (repaired) log.warn(`${subject} has repaired ${plural(repaired, 'row')}.`, 'rowsRepaired', { stream, repaired });
  if (!ok) log.warn(`${subject} has not found it equal. ${problem}`, 'verifyFailed', { stream });
}

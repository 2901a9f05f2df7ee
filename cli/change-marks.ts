import type { Timestamp } from 'mongodb';
import { HWMConflictError, type HWM, type HWMStore } from '../index.js';
import { unpackState } from '../src/changes/state.js';
import { plural, quote } from '../src/support/text.js';
import { JOB, resetCall, resyncCall } from '../src/support/wording.js';
import { MarkLease } from '../strategies/changes/lease.js';
import { logger } from './logging.js';
import { clusterTimeText, interruption, log, UsageError } from './terminal.js';

const LEASE_MS = 15_000;

/** `copied` is set while the first copy is unfinished, which only the current revision can tell. */
export function changeFacts({ value, edge }: HWM): { time: string; copied: number | undefined } {
  return { time: clusterTimeText(value as Timestamp), copied: unpackState(edge?.known)?.copy?.done };
}

export function changeText(mark: HWM): string {
  const { time, copied } = changeFacts(mark);
  return copied === undefined ? time : `${time} (first copy, after about ${plural(copied, 'document')})`;
}

export function cannotBeSet(name: string): UsageError {
  return new UsageError(
    `The mark ${quote(name)} follows the change stream, and such a mark cannot be set by hand. To make its target equal to the source, use ${resyncCall(JOB, name)}. To go on from now without a copy, use ${resetCall(JOB, name)} and give its strategy start: now.`,
  );
}

/** Changes a mark under its lease, so that no runner writes meanwhile. It is refused while a runner lives. */
export async function withoutRunner(store: HWMStore, name: string, change: () => Promise<void>): Promise<void> {
  const holder = await store.getLease?.(name);
  if (holder) log(`Waiting to see whether ${holder.runner} still runs the mark ${quote(name)}.`);
  const lease = new MarkLease(store, name, LEASE_MS, logger);
  await lease.acquire(false, interruption).catch((cause) => {
    if (!(cause instanceof HWMConflictError)) throw cause;
    const runner = holder?.runner ?? 'a runner';
    const message = `The mark ${quote(name)} is in use by ${runner}, and stays as it is. Stop that runner and any that stands by, then try again.`;
    throw new HWMConflictError(message, { reason: cause.reason, facts: cause.facts, cause });
  });
  await change().finally(() => lease.release());
}

import { isPlainObject } from '../src/support/objects.js';
import type { HWMLease, HWMRecord } from './store.js';

/** What a store keeps beside a mark, and replaces only over an expected token. */
export type Slot = 'lease' | 'record';

/** Stands for a token that cannot be read. No runner has it, so such a lease is never renewed, and is taken over. */
export const UNREADABLE_TOKEN = 'unreadable';

/** Undefined where nothing is stored. */
export function tokenOf(stored: unknown): string | undefined {
  return stored === undefined ? undefined : recordFrom(stored).token;
}

export function recordFrom(stored: unknown): HWMRecord {
  const { token, text } = isPlainObject(stored) ? stored : ({} as Record<string, unknown>);
  return { token: typeof token === 'string' ? token : UNREADABLE_TOKEN, text: typeof text === 'string' ? text : '' };
}

/**
 * What can be read of a stored lease. A damaged one neither counts as none, since its runner may still be writing,
 * nor is an error, which would block the mark for good. A `leaseMs` of 0 leaves the wait to the next runner.
 */
export function leaseFrom(stored: unknown): HWMLease {
  const { runner, renewedAt, leaseMs } = isPlainObject(stored) ? stored : ({} as Record<string, unknown>);
  const time = typeof renewedAt === 'string' || renewedAt instanceof Date ? new Date(renewedAt).getTime() : 0;
  return {
    token: recordFrom(stored).token,
    runner: typeof runner === 'string' ? runner : 'an unknown runner',
    renewedAt: new Date(time || 0),
    leaseMs: Number.isSafeInteger(leaseMs) && (leaseMs as number) > 0 ? (leaseMs as number) : 0,
  };
}

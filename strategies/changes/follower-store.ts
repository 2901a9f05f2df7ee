import { Damage } from '../../hwm-store/ledger.js';
import type { HWMStore } from '../../hwm-store/store.js';
import { ServerCode, serverCodeOf } from '../../src/mongodb/driver-errors.js';
import { ConfigError, HWMConflictError, HWMError } from '../../src/support/errors.js';
import { classified } from '../../src/support/transient.js';
import type { Semaphore } from '../../src/support/semaphore.js';
import { show } from '../../src/support/text.js';

const originals = new WeakMap<HWMStore, HWMStore>();

/** The store as the user gave it. */
export function unwrapped(store: HWMStore): HWMStore {
  return originals.get(store) ?? store;
}

/** A refused login or right, as MongoDB's driver reports it, or an SQL driver by its SQLSTATE. */
function isRefusal(error: Error): boolean {
  const code = serverCodeOf(error);
  if (code !== undefined) return code === ServerCode.AuthenticationFailed || code === ServerCode.Unauthorized;
  const state = (error as { code?: unknown }).code;
  return typeof state === 'string' && /^(28[0-9A-Z]{3}|42501)$/.test(state);
}

function isFinal(error: Error): boolean {
  if (error instanceof HWMConflictError || error instanceof ConfigError || error.cause instanceof Damage) return true;
  return isRefusal(error) || (error.cause instanceof Error && isRefusal(error.cause));
}

/**
 * A store as a follower uses it. A user's store fails in ways that we cannot know, so once it has answered, its failures
 * count as transient. Requests for leases and records go a few at a time. Those for marks are limited by the follower's turns.
 */
export function followerStore(store: HWMStore, leaseRequests: Semaphore): HWMStore {
  let hasAnswered = false;
  const watched = async <Answer>(ask: () => Promise<Answer>): Promise<Answer> => {
    try {
      const answer = await ask();
      hasAnswered = true;
      return answer;
    } catch (cause) {
      if (!hasAnswered) throw cause;
      const error =
        cause instanceof Error ? cause : new HWMError(`The store has failed with ${show(cause)}.`, { cause });
      throw isFinal(error) ? error : classified(error, 'transient');
    }
  };
  const limited = <Answer>(ask: () => Promise<Answer>): Promise<Answer> => watched(() => leaseRequests.run(true, ask));
  const wrapped: HWMStore = {
    get: (name) => watched(() => store.get(name)),
    set: (hwm, expected) => watched(() => store.set(hwm, expected)),
    history: (name) => watched(() => store.history(name)),
    list: () => store.list(),
    reset: (name) => store.reset(name),
    getLease: store.getLease && ((name) => limited(() => store.getLease!(name))),
    setLease: store.setLease && ((...swap) => limited(() => store.setLease!(...swap))),
    getRecord: store.getRecord && ((name) => limited(() => store.getRecord!(name))),
    setRecord: store.setRecord && ((...swap) => limited(() => store.setRecord!(...swap))),
  };
  originals.set(wrapped, store);
  return wrapped;
}

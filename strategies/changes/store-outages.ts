import { Damage } from '../../hwm-store/ledger.js';
import type { HWMStore } from '../../hwm-store/store.js';
import { ConfigError, HWMConflictError } from '../../src/support/errors.js';
import { judged } from '../../src/support/outage.js';

/** A user's store fails in ways that we cannot know. Once it has answered, its failures count as outages. */
export function withOutages(store: HWMStore): HWMStore {
  let hasAnswered = false;
  const watched = async <Answer>(ask: () => Promise<Answer>): Promise<Answer> => {
    try {
      const answer = await ask();
      hasAnswered = true;
      return answer;
    } catch (error) {
      const isFinal =
        error instanceof HWMConflictError || error instanceof ConfigError || (error as Error)?.cause instanceof Damage;
      throw hasAnswered && !isFinal ? judged(error, 'passing') : error;
    }
  };
  return {
    get: (name) => watched(() => store.get(name)),
    set: (hwm, expected) => watched(() => store.set(hwm, expected)),
    history: (name) => watched(() => store.history(name)),
    list: () => store.list(),
    reset: (name) => store.reset(name),
    getLease: store.getLease && ((name) => watched(() => store.getLease!(name))),
    setLease: store.setLease && ((name, lease, expected) => watched(() => store.setLease!(name, lease, expected))),
  };
}

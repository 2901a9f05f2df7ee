import { AsyncLocalStorage } from 'node:async_hooks';

/** Holds a follower's signal. At that the work in hand is finished, but does not wait for others. */
export const stopSignals = new AsyncLocalStorage<AbortSignal | undefined>();

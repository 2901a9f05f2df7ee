import type { HWMStore } from '../hwm-store/store.js';
import type { TidemarkError } from '../src/support/errors.js';
import { shorten } from '../src/support/text.js';
import type { Stream } from './stream.js';

const MAX_MESSAGE = 2000;
/** A store that is away is waited for once in this time, and not for each stream that its outage has failed. */
const SKIP_STORE_MS = 30_000;

const failedAt = new WeakMap<HWMStore, number>();

/** Lets `status` show a failure. Never throws, since the failure itself is what the caller reports. */
export async function noteFailure({ store, mark, record }: Stream, error: TidemarkError): Promise<void> {
  // The stream is in another runner's hands.
  if (error.code === 'HWM_CONFLICT' || !record.isSupported) return;
  if (performance.now() - (failedAt.get(store) ?? -Infinity) < SKIP_STORE_MS) return;
  try {
    const revision = mark === undefined ? undefined : (await store.history(mark))[0]?.revision;
    const { reason, message } = error;
    const failure = { reason, message: shorten(message, MAX_MESSAGE), at: new Date().toISOString(), revision };
    await record.update(() => ({ failure }));
  } catch {
    failedAt.set(store, performance.now());
  }
}

/** A snapshot needs no store, so it succeeds even if this does not. */
export async function clearFailure({ record }: Stream): Promise<void> {
  await record.update(() => ({ failure: undefined })).catch(() => {});
}

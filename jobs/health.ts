import type { HWMStore } from '../hwm-store/store.js';
import type { RecordFields, StreamRecord } from '../hwm-store/stream-record.js';
import { mergeCounts, type PathCount } from '../src/batch/path-counts.js';
import type { TidemarkError } from '../src/support/errors.js';
import { shorten } from '../src/support/text.js';

const MAX_MESSAGE = 2000;
const MAX_PATHS = 50;
const MAX_PATH_LENGTH = 200;
/** A store that is away is waited for once in this time, and not for each stream that its outage has failed. */
const SKIP_STORE_MS = 30_000;

interface Recorded {
  readonly store: HWMStore;
  readonly mark: string | undefined;
  readonly record: StreamRecord;
}

const failedAt = new WeakMap<HWMStore, number>();

/** Lets `status` show a failure. Never throws, since the failure itself is what the caller reports. */
export async function noteFailure({ store, mark, record }: Recorded, error: TidemarkError): Promise<void> {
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
export async function clearFailure({ record }: Recorded): Promise<void> {
  await record.update(() => ({ failure: undefined })).catch(() => {});
}

/** A failure is over once the mark has moved on, even if the runner that moved it has not cleared the record. */
export function failureIn({ failure }: RecordFields, revision: number | undefined): RecordFields['failure'] {
  return (revision ?? 0) > (failure?.revision ?? 0) ? undefined : failure;
}

/** Adds a window's rescued rows to the record. If `isWhole`, the window had all rows, and its counts replace the earlier ones. */
export async function noteRescued(
  { record }: Recorded,
  rows: number,
  paths: readonly PathCount[],
  isWhole: boolean,
): Promise<void> {
  if (rows === 0 && !isWhole) return;
  const short = paths.map(([path, count]): PathCount => [shorten(path, MAX_PATH_LENGTH), count]);
  const change = ({ rescued }: RecordFields): RecordFields => {
    const earlier = isWhole ? undefined : rescued;
    const commonest = mergeCounts([...Object.entries(earlier?.paths ?? {}), ...short]).slice(0, MAX_PATHS);
    const since = earlier?.since ?? new Date().toISOString();
    const counts = { rows: (earlier?.rows ?? 0) + rows, paths: Object.fromEntries(commonest), since };
    return { rescued: rows === 0 ? undefined : counts };
  };
  // The rows are written, and a count is no reason to write them again.
  await record.update(change).catch(() => {});
}

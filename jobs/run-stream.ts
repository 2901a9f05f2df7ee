import { addressedTo, TidemarkError } from '../src/support/errors.js';
import { JOB } from '../src/support/wording.js';
import type { SchedulerHandle } from '../strategies/changes/scheduler.js';
import { withIdRemedy } from './id-remedy.js';
import type { JobFollowOptions, RunOptions } from './options.js';
import type { Copied, Followed, Outcome, WindowResult } from './results.js';
import type { Stream, StreamEvent } from './stream.js';

/** Our errors are a stream's result. An abort, or a fault in the caller's own code, ends the whole job. */
export async function outcomeOf<Facts>(
  { name }: Stream,
  work: () => Promise<Facts>,
  signal?: AbortSignal,
): Promise<Outcome<Facts>> {
  signal?.throwIfAborted();
  try {
    return { name, ok: true, ...(await work()) };
  } catch (error) {
    signal?.throwIfAborted();
    if (!(error instanceof TidemarkError)) throw error;
    return { name, ok: false, error: withIdRemedy(addressedTo(error, JOB)) };
  }
}

/** Runs a stream once, and keeps the result of each window. */
export async function copyStream(
  stream: Stream,
  handle: SchedulerHandle,
  { onProgress, ...settings }: Omit<RunOptions, 'onResult'>,
): Promise<Copied> {
  const windows: WindowResult[] = [];
  const onEvent = (event: StreamEvent): unknown => {
    if (event.type === 'window') windows.push(event.result);
    if (event.type !== 'progress') return undefined;
    const { type, ...progress } = event;
    return onProgress?.(progress);
  };
  await stream.run(handle, { ...settings, follows: false, reportsProgress: onProgress !== undefined, onEvent });
  const total = (count: 'rows' | 'deleted'): number => windows.reduce((sum, window) => sum + (window[count] ?? 0), 0);
  const mark = stream.mark === undefined ? undefined : (await stream.store.get(stream.mark))?.value;
  return { rows: total('rows'), ...(stream.kind === 'changes' && { deleted: total('deleted') }), mark, windows };
}

/** Follows a change stream, or runs any other once. It keeps sums, and nothing else of the windows. */
export async function followStream(
  stream: Stream,
  handle: SchedulerHandle,
  { onProgress, ...settings }: Omit<JobFollowOptions, 'onResult'>,
): Promise<Followed> {
  const totals = { rows: 0, deleted: 0 };
  const onEvent = (event: StreamEvent): unknown => {
    if (event.type === 'state') return undefined;
    if (event.type === 'window') {
      totals.rows += event.result.rows;
      totals.deleted += event.result.deleted ?? 0;
    }
    const rows = totals.rows + (event.type === 'progress' ? event.rows : 0);
    return onProgress?.({ stream: stream.name, rows, deleted: totals.deleted });
  };
  await stream.run(handle, { ...settings, follows: true, reportsProgress: true, onEvent }).catch((error) => {
    if (!settings.signal?.aborted || error !== settings.signal.reason) throw error;
  });
  const course = stream.kind === 'changes' ? 'followed' : stream.state === 'done' ? 'ranOnce' : 'interrupted';
  return { course, ...totals };
}

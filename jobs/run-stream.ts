import { addressedTo, TidemarkError } from '../src/support/errors.js';
import { JOB } from '../src/support/wording.js';
import type { SchedulerHandle } from '../strategies/changes/scheduler.js';
import { withIdRemedy } from './id-remedy.js';
import type { StreamMonitor } from './monitor/stream-monitor.js';
import type { RunOptions } from './options.js';
import type { Copied, Outcome, WindowResult } from './results.js';
import type { Stream, StreamEvent } from './stream.js';

/** Our errors are a stream's result. An abort, or a fault in the caller's own code, ends the whole job. */
export async function outcomeOf<Facts>(
  { name, mark }: Stream,
  work: () => Promise<Facts>,
  signal?: AbortSignal,
): Promise<Outcome<Facts>> {
  signal?.throwIfAborted();
  try {
    return { name, ok: true, ...(await work()) };
  } catch (error) {
    signal?.throwIfAborted();
    if (!(error instanceof TidemarkError)) throw error;
    return { name, ok: false, error: withIdRemedy(addressedTo(error, JOB), mark) };
  }
}

/** Runs a stream once, and keeps the result of each window. */
export async function copyStream(
  stream: Stream,
  handle: SchedulerHandle,
  { onProgress, ...settings }: Omit<RunOptions, 'onResult' | 'onEvent'>,
  monitor?: StreamMonitor,
): Promise<Copied> {
  const windows: WindowResult[] = [];
  const onEvent = (event: StreamEvent): unknown => {
    monitor?.note(event);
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

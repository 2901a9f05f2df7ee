import { runDistributed } from '../src/bullmq/coordinator.js';
import { readingOf } from '../src/reader/db-reader.js';
import { TidemarkError } from '../src/support/errors.js';
import { targetOf } from '../src/targets/target.js';
import type { JobProgress, RunOptions } from './options.js';
import type { Copied, Outcome, Planned, WindowResult } from './results.js';
import type { Stream } from './streams.js';

type Settings = Omit<RunOptions, 'onResult'>;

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
    return { name, ok: false, error };
  }
}

export async function planStream(stream: Stream, { signal }: Settings): Promise<Planned> {
  const { reader, writer } = stream.open({ signal });
  const [reading, target] = [readingOf(reader), targetOf(writer)!];
  let planned!: Planned;
  // A block that only explains saves no mark, and ends a batch run at its first window.
  await stream.strategy.run(async () => {
    const plan = await reader.explain();
    const { exists } = await target.check(reader.schema, { source: reading.newSource(), query: reading.query });
    planned = { ...plan, target: { name: target.name, exists } };
  });
  return planned;
}

export async function copyStream(stream: Stream, settings: Settings): Promise<Copied> {
  const windows: WindowResult[] = [];
  const copyWindow = windowCopier(stream, settings);
  await stream.strategy.run(async () => void windows.push(await copyWindow()));
  const rows = windows.reduce((sum, window) => sum + window.rows, 0);
  const mark = stream.mark === undefined ? undefined : (await stream.store.get(stream.mark))?.value;
  return { rows, mark, windows };
}

/** The block of a stream's strategy, which copies one window at each call. */
function windowCopier(stream: Stream, { signal, redis, queue, onProgress }: Settings): () => Promise<WindowResult> {
  let [windowIndex, startedAt] = [-1, 0];
  const report = ({ rows, estimatedTotal }: Pick<JobProgress, 'rows' | 'estimatedTotal'>): unknown =>
    onProgress?.({ stream: stream.name, windowIndex, rows, estimatedTotal, elapsedMs: performance.now() - startedAt });
  const { reader, writer } = stream.open({ signal, onProgress: onProgress && report });
  return async () => {
    [windowIndex, startedAt] = [windowIndex + 1, performance.now()];
    if (redis) {
      return runDistributed({
        redis,
        queue: queue!,
        job: stream.name,
        reader,
        signal,
        onProgress: ({ rows, partitions, partitionsDone }) =>
          report({ rows, estimatedTotal: (rows * partitions) / partitionsDone }),
      });
    }
    const frame = await reader.run();
    const result = await writer.run(frame);
    return { window: frame.window, ...frame.stats, ...result };
  };
}

import { oplogSpanOf } from '../../src/mongodb/oplog.js';
import { pause } from '../../src/support/abort.js';
import { systemClock, type Clock } from '../../src/support/clock.js';
import { runnerOf } from '../stream-status.js';
import type { JobMonitor } from './job-monitor.js';
import type { StreamMonitor } from './stream-monitor.js';

const TICK_MS = 250;
const COUNT_EVERY_MS = 30_000;
const OPLOG_EVERY_MS = 30_000;
const MIN_STORE_EVERY_MS = 5000;
/** Keeps the reads of all streams' records and leases to about 16 a second. */
const STORE_MS_PER_STREAM = 120;

const background: Clock = { ...systemClock, after: (ms, action) => systemClock.after(ms, action, true) };

interface Sample<Subject extends object> {
  everyMs(): number;
  /** What is asked about, if anything. Streams with the same subject share one question. */
  subjectOf(stream: StreamMonitor): Subject | undefined;
  take(stream: StreamMonitor, subject: Subject): Promise<void>;
}

/** Asks about one subject at a time. A question that fails leaves the last answer: the streams themselves report outages. */
async function repeat<Subject extends object>(job: JobMonitor, signal: AbortSignal, sample: Sample<Subject>) {
  const takenAt = new WeakMap<Subject, number>();
  for (; ; await pause(TICK_MS, signal, background)) {
    for (const stream of job.streams) {
      const subject = sample.subjectOf(stream);
      if (!subject || performance.now() - (takenAt.get(subject) ?? -Infinity) < sample.everyMs()) continue;
      signal.throwIfAborted();
      await sample.take(stream, subject).catch(() => {});
      takenAt.set(subject, performance.now());
    }
  }
}

/** Until the signal, keeps up to date those parts of a job's view that only its servers know. */
export function sampleServers(job: JobMonitor, signal: AbortSignal): void {
  const start = <Subject extends object>(sample: Sample<Subject>): void =>
    void repeat(job, signal, sample).catch(() => {});
  start({
    everyMs: () => COUNT_EVERY_MS,
    subjectOf: ({ progress, copy }) => progress.source && copy,
    take: async ({ progress }, copy) => void (copy.total = await progress.source!.estimatedCount()),
  });
  start({
    everyMs: () => OPLOG_EVERY_MS,
    subjectOf: ({ progress: { source, info } }) => (info?.isRouter ? undefined : source?.connection),
    take: async ({ progress }, connection) =>
      void job.oplogSpans.set(connection, await oplogSpanOf(connection, new Date(progress.sourceNow))),
  });
  start({
    everyMs: () => Math.max(MIN_STORE_EVERY_MS, job.size * STORE_MS_PER_STREAM),
    // By then the stream has made whatever its store lacked, and taken its lease.
    subjectOf: (monitor) => (monitor.hasStarted ? monitor.stream : undefined),
    async take(monitor, { record, store, kind }) {
      await record.read();
      signal.throwIfAborted();
      if (kind === 'changes') monitor.runner = runnerOf(await store.getLease?.(record.name));
    },
  });
}

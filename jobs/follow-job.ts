import { anySignal } from '../src/support/abort.js';
import type { Log } from '../src/support/logger.js';
import { getOrAdd } from '../src/support/objects.js';
import { Semaphore } from '../src/support/semaphore.js';
import { quote } from '../src/support/text.js';
import type { SchedulerHandle } from '../strategies/changes/scheduler.js';
import { clearFailure, noteFailure } from './health.js';
import type { JobMonitor } from './monitor/job-monitor.js';
import type { JobFollowOptions } from './options.js';
import type { Followed, FollowResult } from './results.js';
import { outcomeOf } from './run-stream.js';
import { repeat, verifyOnSchedule } from './schedules.js';
import { SharedTargets } from './shared-target.js';
import type { Stream, StreamEvent } from './stream.js';
import { Supervisor, type Lane } from './supervisor.js';
import { serveRequests, withUpkeep } from './upkeep.js';
import { verifyStream } from './verify-stream.js';

/** What a stream has done over all its attempts. */
interface History {
  rows: number;
  deleted: number;
  /** Its last failure, until it has got past that. */
  failure?: (FollowResult & { ok: false }) | undefined;
  isCleared?: boolean;
  reported?: FollowResult;
}

export function laneOf({ kind, policy }: Stream): Lane {
  return kind === 'changes' ? 'followed' : policy.everyMs === undefined ? 'once' : 'repeated';
}

/** One call of `follow`: it keeps the streams going, with their schedules, and tries again those that fail. */
export class JobFollower {
  private readonly supervisor: Supervisor<Stream, FollowResult>;
  private readonly histories = new Map<string, History>();
  /** Snapshots and comparisons read whole collections, so one of each goes at a time. */
  private readonly runs = new Semaphore(1, 0);
  private readonly comparisons = new Semaphore(1, 0);

  constructor(
    private readonly options: JobFollowOptions & Required<Pick<JobFollowOptions, 'onResult'>>,
    private readonly log: Log,
    /** All of the job's, since a target that others share is repaired with more care. */
    private readonly streams: readonly Stream[],
    private readonly monitor: JobMonitor,
  ) {
    this.supervisor = new Supervisor({
      signal: options.signal,
      laneOf,
      work: (stream, signal, handle) => this.attempt(stream, signal, handle),
      shouldRetry: ({ ok }) => !ok,
      onResult: (result) => this.report(result),
    });
  }

  /** Starts those of the streams that it has never had. */
  addNew(streams: readonly Stream[]): void {
    for (const stream of streams) this.monitor.of(stream);
    this.supervisor.addNew(streams);
  }

  /** Goes on, and tries failed streams again, for as long as the task does. */
  keepAlive(task: (signal: AbortSignal) => Promise<void>): void {
    this.supervisor.keepAlive(task);
  }

  finished(): Promise<FollowResult[]> {
    return this.supervisor.finished();
  }

  /** A stream that fails in the same way at each attempt is reported once. */
  private report(result: FollowResult): unknown {
    const history = this.histories.get(result.name)!;
    if (history.reported === result) return undefined;
    history.reported = result;
    return this.options.onResult!(result);
  }

  private async attempt(stream: Stream, signal: AbortSignal, handle: SchedulerHandle): Promise<FollowResult> {
    const history = getOrAdd(this.histories, stream.name, () => ({ rows: 0, deleted: 0 }));
    const monitor = this.monitor.of(stream);
    monitor.attach(handle);
    const outcome = await outcomeOf(stream, () =>
      this.withSchedule(stream, signal, handle, () => this.follow(stream, history, signal, handle)),
    );
    monitor.end(outcome);
    if (outcome.ok) return history.failure ?? outcome;
    await noteFailure(stream, outcome.error);
    history.isCleared = false;
    if (history.failure?.error.message !== outcome.error.message) history.failure = outcome;
    return history.failure;
  }

  private async withSchedule(
    stream: Stream,
    outer: AbortSignal,
    { scheduler: { clock } }: SchedulerHandle,
    work: () => Promise<Followed>,
  ): Promise<Followed> {
    if (!stream.policy.verify) return work();
    const ended = new AbortController();
    const signal = anySignal(outer, ended.signal);
    const verifying = verifyOnSchedule(stream, {
      clock,
      signal,
      log: this.log,
      turns: this.comparisons,
      verify: async (repair) => {
        const verdict = await verifyStream(stream, new SharedTargets(this.streams), {
          repair,
          signal,
          isAutomatic: true,
        });
        this.monitor.of(stream).noteVerdict(verdict);
        return verdict;
      },
    }).catch((error) => {
      if (!signal.aborted) throw error;
    });
    verifying.catch(() => {});
    return work().finally(() => (ended.abort(), verifying));
  }

  private async follow(
    stream: Stream,
    history: History,
    signal: AbortSignal,
    handle: SchedulerHandle,
  ): Promise<Followed> {
    const { redis, queue, onProgress } = this.options;
    const lane = laneOf(stream);
    const monitor = this.monitor.of(stream);
    const onEvent = async (event: StreamEvent): Promise<void> => {
      monitor.note(event);
      if (event.type === 'state') return;
      if (event.type === 'window') {
        history.rows += event.result.rows;
        history.deleted += event.result.deleted ?? 0;
        if (lane === 'followed') await this.noteSuccess(stream, history);
      }
      const rows = history.rows + (event.type === 'progress' ? event.rows : 0);
      await onProgress?.({ stream: stream.name, rows, deleted: history.deleted });
    };
    const settings = { signal, redis, queue, follows: true, reportsProgress: true, onEvent };
    const post = { stream, streams: this.streams, handle, signal };
    const run = (): Promise<void> => withUpkeep(post, () => stream.run(handle, settings));
    const runInTurn = async (): Promise<void> => {
      const release = await this.runs.acquire(false, signal);
      await run().finally(release);
      await this.noteSuccess(stream, history);
    };
    let course: Followed['course'] = lane === 'once' ? 'ranOnce' : lane;
    try {
      if (lane === 'followed') await run();
      else if (lane === 'once') await runInTurn();
      else
        await repeat(stream, {
          scheduler: handle.scheduler,
          log: this.log,
          signal,
          onStandby: () => monitor.enter('standby'),
          onFault: (error) => monitor.noteFault('retrying', error),
          run: runInTurn,
          wait: (ms, lease) => serveRequests(post, lease, ms, runInTurn),
        });
    } catch (error) {
      if (!signal.aborted || error !== signal.reason) throw error;
      if (lane === 'once') course = 'interrupted';
    }
    return { course, rows: history.rows, deleted: history.deleted };
  }

  private async noteSuccess(stream: Stream, history: History): Promise<void> {
    if (history.isCleared) return;
    history.isCleared = true;
    await clearFailure(stream);
    if (history.failure)
      this.log.recovered(`The stream ${quote(stream.name)} is going again.`, { stream: stream.name });
    history.failure = undefined;
  }
}

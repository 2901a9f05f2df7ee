import { anySignal } from '../src/support/abort.js';
import type { Clock } from '../src/support/clock.js';
import { Scheduler, type SchedulerHandle } from '../strategies/changes/scheduler.js';

export interface SupervisorSettings<Stream, Result> {
  /** Runs a stream until it ends or the signal stops it. What it throws stops all streams. */
  work(stream: Stream, signal: AbortSignal, handle: SchedulerHandle): Promise<Result>;
  /** Whether the stream runs beside the others. The rest run one at a time, in the order in which they were added. */
  isFollowed?(stream: Stream): boolean;
  /** Awaited each time that a stream ends. */
  onResult?(result: Result): unknown;
  /** Stops all streams. */
  readonly signal?: AbortSignal | undefined;
  readonly clock?: Clock;
}

interface Attempt<Stream> {
  readonly stream: Stream;
  readonly stopper: AbortController;
  readonly ended: Promise<void>;
}

/** Starts, stops and restarts the streams of a job. Its scheduler decides whose turn it is. */
export class Supervisor<Stream extends { readonly name: string; readonly destination: unknown }, Result> {
  private readonly scheduler: Scheduler;
  private readonly attempts = new Map<string, Attempt<Stream>>();
  private readonly results = new Map<string, Result>();
  private readonly running = new Set<Promise<void>>();
  private readonly fault = new AbortController();
  /** Ends with the last of the streams that run one at a time. */
  private queue = Promise.resolve();

  constructor(private readonly settings: SupervisorSettings<Stream, Result>) {
    this.scheduler = new Scheduler(settings.clock);
  }

  /** Starts a stream. It takes the place of one of the same name, which is stopped first. */
  add(stream: Stream): void {
    const isFollowed = this.settings.isFollowed?.(stream) ?? false;
    // Joined at once, so that the first follower to start knows how many there are.
    const handle = (isFollowed ? this.scheduler : new Scheduler(this.settings.clock)).join(stream.destination);
    const stopper = new AbortController();
    const ended = Promise.all([this.stop(stream.name), isFollowed || this.queue])
      .then(() => this.run(stream, stopper.signal, handle))
      .catch((error) => this.fault.abort(error))
      .finally(() => this.running.delete(ended));
    if (!isFollowed) this.queue = ended;
    this.running.add(ended);
    this.attempts.set(stream.name, { stream, stopper, ended });
  }

  /** Returns when the stream has ended. The others go on. */
  async stop(name: string): Promise<void> {
    const attempt = this.attempts.get(name);
    attempt?.stopper.abort();
    await attempt?.ended;
  }

  /** Starts a stream again, whether it is running or has ended. */
  restart(name: string): void {
    this.add(this.attempts.get(name)!.stream);
  }

  /** Waits until no stream runs, and gives the latest result of each, in the order in which they were first added. */
  async finished(): Promise<Result[]> {
    while (this.running.size > 0) await Promise.all(this.running);
    await this.scheduler.close();
    this.fault.signal.throwIfAborted();
    return [...this.attempts.keys()].map((name) => this.results.get(name)!);
  }

  private async run(stream: Stream, stop: AbortSignal, handle: SchedulerHandle): Promise<void> {
    const { work, onResult, signal } = this.settings;
    if (this.fault.signal.aborted) return handle.leave();
    const result = await work(stream, anySignal(this.fault.signal, signal, stop), handle).finally(() => handle.leave());
    this.results.set(stream.name, result);
    await onResult?.(result);
  }
}

import { anySignal, pause } from '../src/support/abort.js';
import type { Clock } from '../src/support/clock.js';
import { Scheduler, type SchedulerHandle } from '../strategies/changes/scheduler.js';

/** Streams that run `once` go one at a time, in the order of adding. All others run side by side. */
export type Lane = 'followed' | 'repeated' | 'once';

export interface SupervisorSettings<Stream, Result> {
  /** Runs a stream until it ends or the signal stops it. What it throws stops all streams. */
  work(stream: Stream, signal: AbortSignal, handle: SchedulerHandle): Promise<Result>;
  laneOf?(stream: Stream): Lane;
  /** Whether the stream is tried again, for as long as any other runs. */
  shouldRetry?(result: Result): boolean;
  /** Awaited each time that a stream ends. */
  onResult?(result: Result): unknown;
  /** Stops all streams. */
  readonly signal?: AbortSignal | undefined;
  readonly clock?: Clock;
}

interface Attempt<Stream> {
  readonly stream: Stream;
  /** Also calls off its retry. */
  readonly stopper: AbortController;
  readonly ended: Promise<void>;
}

const FIRST_RETRY_MS = 1000;
const MAX_RETRY_MS = 300_000;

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
  add(stream: Stream, retryMs: number = FIRST_RETRY_MS): void {
    const lane = this.settings.laneOf?.(stream) ?? 'once';
    // Joined at once, so that the first follower to start knows how many there are.
    const scheduler = lane === 'followed' ? this.scheduler : new Scheduler(this.settings.clock);
    const handle = scheduler.join(stream.destination);
    const stopper = new AbortController();
    const ended = Promise.all([this.stop(stream.name), lane === 'once' && this.queue])
      .then(() => this.run(stream, stopper.signal, handle, retryMs))
      .catch((error) => this.fault.abort(error))
      .finally(() => this.running.delete(ended));
    if (lane === 'once') this.queue = ended;
    this.running.add(ended);
    this.attempts.set(stream.name, { stream, stopper, ended });
  }

  /** Starts those of the streams that it has never had. */
  addNew(streams: readonly Stream[]): void {
    for (const stream of streams) if (!this.attempts.has(stream.name)) this.add(stream);
  }

  /** Runs a task that counts as a running stream, and must end at its signal. */
  keepAlive(task: (signal: AbortSignal) => Promise<void>): void {
    const ended = task(anySignal(this.fault.signal, this.settings.signal))
      .catch((error) => this.fault.abort(error))
      .finally(() => this.running.delete(ended));
    this.running.add(ended);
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
    for (const { stopper } of this.attempts.values()) stopper.abort();
    await this.scheduler.close();
    this.fault.signal.throwIfAborted();
    return [...this.attempts.keys()].map((name) => this.results.get(name)!);
  }

  private async run(stream: Stream, stop: AbortSignal, handle: SchedulerHandle, retryMs: number): Promise<void> {
    const { work, onResult, shouldRetry } = this.settings;
    const { clock } = this.scheduler;
    if (this.fault.signal.aborted) return handle.leave();
    const signal = anySignal(this.fault.signal, this.settings.signal, stop);
    const startedAt = clock.now();
    const result = await work(stream, signal, handle).finally(() => handle.leave());
    this.results.set(stream.name, result);
    await onResult?.(result);
    if (!shouldRetry?.(result)) return;
    // After a long run, this is a new failure.
    const delayMs = clock.now() - startedAt > MAX_RETRY_MS ? FIRST_RETRY_MS : retryMs;
    pause(delayMs, signal, clock).then(
      () => this.add(stream, Math.min(2 * delayMs, MAX_RETRY_MS)),
      () => {},
    );
  }
}

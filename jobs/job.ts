import { fileURLToPath } from 'node:url';
import type { HWMStore } from '../hwm-store/store.js';
import type { DataFrame } from '../src/batch/data-frame.js';
import { startWorker, type PartitionWorker, type WorkerOptions } from '../src/bullmq/worker.js';
import { ConfigError } from '../src/support/errors.js';
import { logFor, type Log } from '../src/support/logger.js';
import { checkArgument, is, parseOptions } from '../src/support/options.js';
import { messageOf, quote } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import { Connections } from './connections.js';
import type { JobContext } from './context.js';
import { followStreams } from './follow-streams.js';
import { JobFile } from './job-file.js';
import type { Job } from './load-job.js';
import { JobFollowOptions, JobOptions, JobVerifyOptions, RunOptions, StatusOptions } from './options.js';
import { planStream } from './plan-stream.js';
import type {
  Copied,
  FollowResult,
  JobResult,
  Outcome,
  Planned,
  StreamPlan,
  StreamResult,
  StreamStatus,
  StreamVerdict,
} from './results.js';
import { copyStream, outcomeOf } from './run-stream.js';
import { SharedTargets } from './shared-target.js';
import { statusOf } from './status.js';
import { storeOf } from './stores.js';
import { isChangeStream, streamsOf, type Stream } from './streams.js';
import { streamsNamed, verifyStream } from './verify-stream.js';
import { watchingForCollections } from './whole-database.js';

function pathOf(place: string | URL): string {
  if (!(place instanceof URL)) return place;
  try {
    return fileURLToPath(place);
  } catch (cause) {
    throw new ConfigError(`loadJob() cannot read this URL: ${messageOf(cause)}. Give a file on this machine.`, {
      cause,
    });
  }
}

async function contextOf(place: string | URL, given: JobOptions | undefined): Promise<JobContext & { logger: Log }> {
  const path = pathOf(place);
  checkArgument(path, is.text, 'loadJob()');
  const options = parseOptions(JobOptions, given, 'loadJob()', {
    secret: ['uri'],
    refused: Object.fromEntries(Object.keys(new RunOptions()).map((name) => [name, 'Pass it to job.run().'])),
  });
  const file = await JobFile.read(path);
  const logger = logFor(options.logger, JOB);
  return { file, connections: new Connections(file, { ...options, logger }), logger };
}

export async function openJob(path: string | URL, options?: JobOptions): Promise<OpenJob> {
  const context = await contextOf(path, options);
  const { file, connections, logger } = context;
  const streams = await streamsOf(context, storeOf(context));
  for (const warning of file.places.warnings) logger.warn(warning);
  return new OpenJob(streams, connections, logger, file);
}

/** Only the store, which for files needs no server. */
export async function openStore(
  path: string,
  options?: JobOptions,
): Promise<{ store: HWMStore; close(): Promise<void> }> {
  const context = await contextOf(path, options);
  return { store: storeOf(context), close: () => context.connections.close() };
}

function resultOf<Result extends { readonly ok: boolean }>(streams: readonly Result[]): JobResult<Result> {
  return { ok: streams.every(({ ok }) => ok), streams };
}

/** A `Job`, with what the command needs beyond the public interface. */
export class OpenJob implements Job {
  readonly #streams: readonly Stream[];
  readonly #connections: Connections;
  readonly #logger: Log;
  readonly #watching: <Result>(work: () => Promise<Result>) => Promise<Result>;
  #isRunning = false;

  constructor(streams: readonly Stream[], connections: Connections, logger: Log, file: JobFile) {
    this.#watching = (work) => watchingForCollections({ file, connections, logger }, work);
    this.#streams = streams;
    this.#connections = connections;
    this.#logger = logger;
  }

  run(options?: RunOptions & { dryRun?: false | undefined }): Promise<JobResult>;
  run(options: RunOptions<StreamPlan> & { dryRun: true }): Promise<JobResult<StreamPlan>>;
  run(options?: RunOptions<StreamResult | StreamPlan>): Promise<JobResult<StreamResult | StreamPlan>>;
  async run(given?: unknown): Promise<JobResult<Outcome<Copied | Planned>>> {
    const options = parseOptions(RunOptions<Outcome<Copied | Planned>>, given, 'job.run()', { secret: ['redis'] });
    return options.dryRun
      ? this.#watching(() => this.#inTurn(options))
      : this.#alone(() => this.#watching(() => this.#inTurn(options)));
  }

  async follow(given?: JobFollowOptions): Promise<JobResult<FollowResult>> {
    const options = parseOptions(JobFollowOptions, given, 'job.follow()', {
      secret: ['redis'],
      refused: { dryRun: 'Pass it to job.run().' },
    });
    const onResult = options.onResult ?? this.#warnOfFailure;
    return resultOf(
      await this.#alone(() => this.#watching(() => followStreams(this.#streams, { ...options, onResult }))),
    );
  }

  async verify(given?: JobVerifyOptions): Promise<JobResult<StreamVerdict>> {
    const options = parseOptions(JobVerifyOptions, given, 'job.verify()', { aliases: { streams: 'stream' } });
    if (options.deleteExtra && !options.repair)
      throw new ConfigError('job.verify(): deleteExtra is part of a repair. Add repair: true, or leave it out.');
    const shared = new SharedTargets(this.#streams);
    const verdicts: StreamVerdict[] = [];
    for (const stream of streamsNamed(this.#streams, options.stream)) {
      const verdict = await verifyStream(stream, shared, options);
      verdicts.push(verdict);
      await options.onResult?.(verdict);
    }
    return resultOf(verdicts);
  }

  async status(given?: StatusOptions): Promise<JobResult<StreamStatus>> {
    return resultOf(await statusOf(this.#streams, parseOptions(StatusOptions, given, 'job.status()')));
  }

  /** The names of the streams that `follow` keeps following, and of those that it runs once. */
  get names(): { readonly followed: string[]; readonly runOnce: string[] } {
    const named = (isFollowed: boolean): string[] =>
      this.#streams.filter((stream) => isChangeStream(stream) === isFollowed).map(({ name }) => name);
    return { followed: named(true), runOnce: named(false) };
  }

  readonly #warnOfFailure = (outcome: Outcome<object>): void => {
    if (!outcome.ok) this.#logger.warn(`The stream ${quote(outcome.name)} failed: ${outcome.error.message}`);
  };

  /** Two at once would each write the same window. */
  async #alone<Result>(work: () => Promise<Result>): Promise<Result> {
    if (this.#isRunning)
      throw new ConfigError(
        'This job is running already, and a second run would write its rows twice. Await the first.',
      );
    this.#isRunning = true;
    return work().finally(() => (this.#isRunning = false));
  }

  async #inTurn(options: RunOptions<Outcome<Copied | Planned>>): Promise<JobResult<Outcome<Copied | Planned>>> {
    const work = options.dryRun ? planStream : copyStream;
    const streams: Outcome<Copied | Planned>[] = [];
    for (const stream of this.#streams) {
      const outcome = await outcomeOf<Copied | Planned>(stream, () => work(stream, options), options.signal);
      streams.push(outcome);
      await (options.onResult ?? this.#warnOfFailure)(outcome);
    }
    return resultOf(streams);
  }

  /** Handles the partitions of runs with `redis`, until the worker is closed. */
  startWorker(options: Omit<WorkerOptions<unknown>, 'jobs' | 'logger'>): PartitionWorker {
    const jobs = this.#streams.map((stream) => {
      const { reader, writer } = stream.open();
      return [stream.name, { reader, handle: (frame: DataFrame) => writer.run(frame) }] as const;
    });
    return startWorker({ ...options, jobs: Object.fromEntries(jobs), logger: this.#logger });
  }

  close(): Promise<void> {
    return this.#connections.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

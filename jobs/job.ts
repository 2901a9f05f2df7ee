import { fileURLToPath } from 'node:url';
import type { HWMStore } from '../hwm-store/store.js';
import { openWorker, type PartitionWorker, type WorkerOptions } from '../src/bullmq/worker.js';
import { ConfigError } from '../src/support/errors.js';
import { logFor, type Log } from '../src/support/logger.js';
import { checkArgument, is, parseOptions } from '../src/support/options.js';
import { messageOf, quote } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import type { SchedulerHandle } from '../strategies/changes/scheduler.js';
import { compactableOf, compactStream } from './compact-stream.js';
import { Connections } from './connections.js';
import type { JobContext } from './context.js';
import { HeadStarts } from './head-starts.js';
import { clearFailure, noteFailure } from './health.js';
import type { HttpServer } from './http/server.js';
import { JobFollower, laneOf } from './follow-job.js';
import { JobFile } from './job-file.js';
import type { Job } from './job-api.js';
import { JobStreams } from './job-streams.js';
import { JobMonitor } from './monitor/job-monitor.js';
import { sampleServers } from './monitor/sampler.js';
import type { JobView } from './monitor/view.js';
import { NewCollections } from './new-collections.js';
import {
  JobCompactOptions,
  JobFollowOptions,
  JobOptions,
  JobResyncOptions,
  JobVerifyOptions,
  RunOptions,
  StatusOptions,
} from './options.js';
import { planStream } from './plan-stream.js';
import type {
  Copied,
  FollowResult,
  JobResult,
  Outcome,
  Planned,
  StreamCompaction,
  StreamPlan,
  StreamResult,
  StreamStatus,
  StreamVerdict,
} from './results.js';
import { resyncStream } from './resync-stream.js';
import { copyStream, outcomeOf } from './run-stream.js';
import { SharedTargets } from './shared-target.js';
import { statusOf } from './status.js';
import { storeOf } from './stores.js';
import type { Stream } from './stream.js';
import { Supervisor, type Lane, type SupervisorSettings } from './supervisor.js';
import { withUpkeep } from './upkeep.js';
import { streamsNamed, verifyStream } from './verify-stream.js';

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
  const streams = await JobStreams.of(context, storeOf(context));
  context.file.places.logWarnings(context.logger);
  return new OpenJob(streams, context);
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

async function supervise<Result extends { readonly ok: boolean }>(
  streams: readonly Stream[],
  settings: SupervisorSettings<Stream, Result>,
): Promise<JobResult<Result>> {
  const supervisor = new Supervisor(settings);
  for (const stream of streams) supervisor.add(stream);
  return resultOf(await supervisor.finished());
}

/** A `Job`, with what the command needs beyond the public interface. */
export class OpenJob implements Job {
  readonly #streams: JobStreams;
  readonly #context: JobContext & { readonly logger: Log };
  #isRunning = false;
  /** That of the latest run. */
  #monitor: JobMonitor;
  #measures = false;

  constructor(streams: JobStreams, context: JobContext & { readonly logger: Log }) {
    this.#streams = streams;
    this.#context = context;
    this.#monitor = new JobMonitor({ log: context.logger });
  }

  run(options?: RunOptions & { dryRun?: false | undefined }): Promise<JobResult>;
  run(options: RunOptions<StreamPlan> & { dryRun: true }): Promise<JobResult<StreamPlan>>;
  run(options?: RunOptions<StreamResult | StreamPlan>): Promise<JobResult<StreamResult | StreamPlan>>;
  async run(given?: unknown): Promise<JobResult<Outcome<Copied | Planned>>> {
    const options = parseOptions(RunOptions<Outcome<Copied | Planned>>, given, 'job.run()', { secret: ['redis'] });
    const { dryRun, onEvent, onResult = this.#warnOfFailure } = options;
    const monitor = new JobMonitor({ log: this.#context.logger, onEvent });
    const work = async (
      stream: Stream,
      signal: AbortSignal,
      handle: SchedulerHandle,
    ): Promise<Outcome<Copied | Planned>> => {
      if (dryRun) return outcomeOf(stream, () => stream.withSchema(() => planStream(stream, signal)), signal);
      const post = { stream, streams: this.#streams.all, handle, signal };
      const own = monitor.of(stream);
      own.attach(handle);
      const copy = (): Promise<Copied> => copyStream(stream, handle, { ...options, signal }, own);
      const outcome = await outcomeOf(stream, () => withUpkeep(post, copy), signal);
      own.end(outcome);
      await (outcome.ok ? clearFailure(stream) : noteFailure(stream, outcome.error));
      return outcome;
    };
    const run = async (): Promise<JobResult<Outcome<Copied | Planned>>> => {
      const streams = await this.#named(options.stream);
      const headStarts = new HeadStarts(streams);
      const supervisor = new Supervisor<Stream, Outcome<Copied | Planned>>({
        signal: options.signal,
        onResult,
        work: (stream, signal, handle) => {
          handle.scheduler.reading.headStart = (feed, closing) => headStarts.handTo(stream, feed, closing);
          return work(stream, signal, handle);
        },
      });
      const start = (): void => supervisor.addNew(streams);
      start();
      if (this.#looksForCollections(options.stream)) {
        const collections = new NewCollections(this.#context, this.#streams, start, dryRun);
        supervisor.keepAlive((signal) => collections.look(signal));
      }
      return resultOf(await supervisor.finished().finally(() => headStarts.close()));
    };
    return dryRun ? monitor.during(run) : this.#alone(monitor, run);
  }

  async follow(given?: JobFollowOptions): Promise<JobResult<FollowResult>> {
    const options = parseOptions(JobFollowOptions, given, 'job.follow()', {
      secret: ['redis'],
      refused: { dryRun: 'Pass it to job.run().' },
    });
    const monitor = new JobMonitor({ log: this.#context.logger, laneOf, onEvent: options.onEvent });
    const follow = async (): Promise<JobResult<FollowResult>> => {
      const streams = await this.#toFollow(options.stream);
      for (const stream of streams) monitor.of(stream);
      const server = options.listen === undefined ? undefined : await this.#serve(options.listen);
      const onResult = options.onResult ?? this.#warnOfFailure;
      const follower = new JobFollower({ ...options, onResult }, this.#context.logger, this.#streams.all, monitor);
      const start = (): void => follower.addNew(streams);
      const ended = new AbortController();
      start();
      if (server || this.#measures) sampleServers(monitor, ended.signal);
      if (this.#looksForCollections(options.stream)) {
        const collections = new NewCollections(this.#context, this.#streams, start);
        follower.keepAlive(async (signal) => {
          await collections.look(signal);
          // Only a job that may gain a stream outlasts those that it has.
          if (this.#streams.record) await collections.watch(signal);
          else void collections.watch(ended.signal);
        });
      }
      return resultOf(await follower.finished().finally(() => (ended.abort(), server?.close())));
    };
    return this.#alone(monitor, follow);
  }

  /** The latest `run` or `follow` as it stands, from memory. */
  view(): JobView {
    return this.#monitor.view;
  }

  /** Has later calls of `follow` ask the servers now and then for what `view` cannot know otherwise, such as the oplog left. */
  measure(): void {
    this.#measures = true;
  }

  async verify(given?: JobVerifyOptions): Promise<JobResult<StreamVerdict>> {
    const options = parseOptions(JobVerifyOptions, given, 'job.verify()', { aliases: { streams: 'stream' } });
    if (options.deleteExtra && !options.repair)
      throw new ConfigError('job.verify(): deleteExtra is part of a repair. Add repair: true, or leave it out.');
    const streams = await this.#named(options.stream);
    const shared = new SharedTargets(this.#streams.all);
    return supervise(streams, {
      signal: options.signal,
      onResult: options.onResult,
      work: (stream, signal) => verifyStream(stream, shared, { ...options, signal }),
    });
  }

  async resync(given?: JobResyncOptions): Promise<JobResult<StreamVerdict>> {
    const options = parseOptions(JobResyncOptions, given, 'job.resync()', {
      aliases: { streams: 'stream' },
      refused: { repair: 'A resync always repairs. Leave it out.' },
    });
    const streams = this.#streams.all;
    return supervise(await this.#named(options.stream), {
      signal: options.signal,
      onResult: options.onResult,
      work: (stream, signal, handle) =>
        resyncStream({ stream, streams, handle, signal }, options, this.#context.logger),
    });
  }

  async compact(given?: JobCompactOptions): Promise<JobResult<StreamCompaction>> {
    const options = parseOptions(JobCompactOptions, given, 'job.compact()', { aliases: { streams: 'stream' } });
    const { purge, onResult = this.#warnOfFailure } = options;
    return supervise(compactableOf(await this.#named(options.stream), options.stream !== undefined), {
      signal: options.signal,
      onResult,
      work: (stream, signal) => compactStream(stream, { purge, signal }, this.#context.logger),
    });
  }

  async status(given?: StatusOptions): Promise<JobResult<StreamStatus>> {
    const options = parseOptions(StatusOptions, given, 'job.status()');
    return resultOf(await statusOf([...(await this.#named(undefined))], options));
  }

  /** The names of the streams that `follow` runs, by how it runs them. */
  async namesByLane(wanted: JobFollowOptions['stream']): Promise<Record<Lane, string[]>> {
    const names: Record<Lane, string[]> = { followed: [], repeated: [], once: [] };
    for (const stream of await this.#toFollow(wanted)) names[laneOf(stream)].push(stream.name);
    return names;
  }

  /** Whether `follow` goes on without any stream. */
  waitsForCollections(wanted: JobFollowOptions['stream']): boolean {
    return this.#streams.record !== undefined && wanted === undefined;
  }

  async #serve(listen: string | number): Promise<HttpServer> {
    const { serveJob } = await import('./http/answers.js');
    return serveJob(listen, () => this.view(), this.#context.logger);
  }

  /** Also those that any process has added. Without names, it is the list that grows with the job. */
  async #named(wanted: JobFollowOptions['stream']): Promise<readonly Stream[]> {
    await this.#streams.unknownPaths.checkLearned(this.#context.logger);
    await this.#streams.refresh();
    return streamsNamed(this.#streams.all, wanted);
  }

  /** A follower outlasts an outage of the store, and finds the added streams when it looks for collections. */
  #toFollow(wanted: JobFollowOptions['stream']): Promise<readonly Stream[]> {
    return this.#named(wanted).catch((error) => {
      if (wanted !== undefined || error instanceof ConfigError) throw error;
      return this.#streams.all;
    });
  }

  /** A run of named streams adds no other. */
  #looksForCollections(wanted: JobFollowOptions['stream']): boolean {
    return this.#context.file.root.wholeDatabase !== undefined && (wanted === undefined || !this.#streams.record);
  }

  readonly #warnOfFailure = (outcome: Outcome<object>): void => {
    if (!outcome.ok)
      this.#context.logger.warn(`The stream ${quote(outcome.name)} failed: ${outcome.error.message}`, 'streamFailed', {
        stream: outcome.name,
        error: outcome.error,
      });
  };

  /** Two at once would each write the same window. */
  async #alone<Result>(monitor: JobMonitor, work: () => Promise<Result>): Promise<Result> {
    if (this.#isRunning)
      throw new ConfigError(
        'This job is running already, and a second run would write its rows twice. Await the first.',
      );
    this.#isRunning = true;
    this.#monitor = monitor;
    return monitor.during(work).finally(() => (this.#isRunning = false));
  }

  /** Handles the partitions of runs with `redis`, until the worker is closed. */
  startWorker(options: Omit<WorkerOptions<unknown>, 'jobs' | 'logger'>): PartitionWorker {
    const jobs = this.#streams.all.map((stream) => [stream.name, stream.asWorkerJob()] as const);
    return openWorker({ ...options, jobs: Object.fromEntries(jobs), logger: this.#context.logger }, async (name) => {
      const stream = (await this.#named(undefined)).find((each) => each.name === name);
      return stream?.asWorkerJob();
    });
  }

  close(): Promise<void> {
    return this.#context.connections.close();
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

import type { Job } from 'bullmq';
import type { DataFrame } from '../batch/data-frame.js';
import { scopes } from '../block/scope.js';
import { repairStep } from '../changes/remedies.js';
import { isReader, readingOf, type DBReader } from '../reader/db-reader.js';
import { ConfigError, messageFor, StrategyError } from '../support/errors.js';
import { defaultLogger, isLogger, logFor, type Logger } from '../support/logger.js';
import type { Fields } from '../support/objects.js';
import { is, isObject, Mandatory, Optional, parseOptions, rule } from '../support/options.js';
import { messageOf, quote, suggest } from '../support/text.js';
import { type Audience } from '../support/wording.js';
import { changePieceScan } from './change-pieces.js';
import { bullmq, Channel, ChannelOptions } from './channel.js';
import type { EvolvingWorker } from './evolving.js';
import { countsIn, isFinal, isRefusedRow, isTask, malformed, packFailure, unpack, type Report } from './messages.js';
import { PartitionScope } from './partition-scope.js';
import { fingerprintOf, partitionScan } from './pieces.js';
import { HeartbeatWatch } from './heartbeat.js';
import { RunWatches } from './run-watches.js';

/** What a worker does with the partitions of one job. */
export interface WorkerJob<Row = unknown> {
  /** The same as the coordinator's. */
  readonly reader: DBReader<Row>;
  /** Gets a partition's frame, and must read it to its end. It may be called again for the same partition. */
  handle(frame: DataFrame<Row>): unknown;
  /** @internal */
  readonly evolving?: EvolvingWorker;
  /** @internal A job's `fields`, which must be the coordinator's. */
  readonly rules?: object | undefined;
}

class WorkerRules extends ChannelOptions {
  @Mandatory(
    rule(
      'an object of jobs, each with a reader and a handle function',
      (jobs) =>
        isObject(jobs) &&
        Object.values(jobs).every((job) => isObject(job) && isReader.test(job.reader) && is.function.test(job.handle)),
    ),
  )
  jobs!: Readonly<Record<string, WorkerJob>>;

  /** How many partitions this worker handles at a time. */
  @Optional(is.integer(1, 1000))
  concurrency?: number = 1;

  /** After how long without a sign of life another worker may take a partition over. That takes up to twice as long. */
  @Optional(is.integer(100))
  lockDurationMs?: number = 25_000;

  @Optional(isLogger)
  logger?: Logger = defaultLogger;
}

export type WorkerOptions<Rows> = Omit<WorkerRules, 'jobs'> & {
  /** By the names that coordinators give as `job`. */
  jobs: { readonly [Name in keyof Rows]: WorkerJob<Rows[Name]> };
};

export interface PartitionWorker extends AsyncDisposable {
  /** Takes no more partitions, and returns when those that it has are finished. */
  close(): Promise<void>;
}

/** Starts to handle partitions, until it is closed. */
export function startWorker<Rows>(given: WorkerOptions<Rows>): PartitionWorker {
  return openWorker(given, async () => undefined);
}

/** `find` is asked for a job that the worker does not have yet. */
export function openWorker<Rows>(
  given: WorkerOptions<Rows>,
  find: (name: string) => Promise<WorkerJob | undefined>,
): PartitionWorker {
  const options = parseOptions(WorkerRules, given, 'startWorker', { secret: ['redis'] });
  const { Worker, UnrecoverableError } = bullmq();
  const { redis: connection, queue, concurrency, lockDurationMs: lockDuration } = options as Required<WorkerRules>;
  const logger = logFor(options.logger!);
  const channel = new Channel(options);
  const heartbeats = new Map<string, HeartbeatWatch>();
  const watches = new RunWatches(channel, logger);
  let { jobs } = options;
  const handle = async (job: Job): Promise<Report> => {
    const found = Object.hasOwn(jobs, job.name) ? undefined : await find(job.name);
    if (found) jobs = { [job.name]: found, ...jobs };
    return handlePartition(job, { ...options, jobs }, channel, heartbeats, watches);
  };
  const processor = (job: Job): Promise<Report> =>
    handle(job).catch((error) => {
      const piece = isTask(job.data) && 'changes' in job.data ? job.data.changes : undefined;
      // The row may only be waiting for another group's delete.
      if (!(piece?.isFirstRound && isRefusedRow(error))) {
        const message = (audience: Audience): string =>
          `A partition of the job ${quote(job.name)} failed: ${messageOf(error instanceof Error ? messageFor(error, audience) : error)}.`;
        logger.warn(message, 'partitionFailed', { job: job.name, reason: error?.reason });
      }
      throw new (isFinal(error) ? UnrecoverableError : Error)(packFailure(error));
    });
  const worker = new Worker(queue, processor, {
    connection,
    concurrency,
    lockDuration,
    stalledInterval: Math.ceil(lockDuration / 2),
    maxStalledCount: 3,
  });
  let lastWarning = '';
  worker.on('error', (error) => {
    // The client repeats its error at each attempt to connect again.
    if (lastWarning === messageOf(error)) return;
    lastWarning = messageOf(error);
    logger.warn(`The worker has trouble with Redis, and keeps trying: ${lastWarning}.`, 'queueUnreachable', { queue });
  });
  const close = (): Promise<void> =>
    worker
      .close()
      .finally(() => watches.close())
      .finally(() => channel.close());
  return { close, [Symbol.asyncDispose]: close };
}

async function handlePartition(
  { name, data: task }: Job,
  { jobs, lockDurationMs }: WorkerRules,
  channel: Channel,
  heartbeats: Map<string, HeartbeatWatch>,
  watches: RunWatches,
): Promise<Report> {
  if (!isTask(task)) throw malformed();
  if (!Object.hasOwn(jobs, name)) {
    const message = `this worker has no job ${quote(name)}. ${suggest(name, Object.keys(jobs))}`;
    throw new ConfigError(message, { reason: 'workerDiffers', facts: { job: name } });
  }
  const job = jobs[name];
  const reading = readingOf(job.reader);
  const run = await channel.currentRun(name);
  const superseded = (): Error =>
    new StrategyError(
      (audience) =>
        `its run has ended or a later one has begun, so it was given up. If it wrote after that run did, ${'changes' in task ? `mend that with ${repairStep(audience, reading.mark!.name, task.changes.known)}` : 'read the window again with an offset'}`,
      { reason: 'runSuperseded', facts: { job: name } },
    );
  if (run?.runId !== task.runId) throw superseded();
  if (run.readerHash !== fingerprintOf(reading, job.evolving !== undefined, job.rules)) {
    const message =
      "this worker's reader differs from the coordinator's in its source, schema, where, hint, pipeline, hwm, mode, unknownFields, onSchemaChange, fields or hashKey. Run the same code on both.";
    throw new ConfigError(message, { reason: 'workerDiffers', facts: { job: name } });
  }
  if ('changes' in task && heartbeats.get(name)?.runId !== task.runId)
    heartbeats.set(name, new HeartbeatWatch(task.runId, lockDurationMs!));
  const heartbeat = 'changes' in task && heartbeats.get(name);
  const readBeat = async (): Promise<unknown> => {
    const { run: current, beat } = await channel.lookAt(name);
    if (current?.runId !== task.runId) throw superseded();
    return beat;
  };
  // Asked before each batch and at the end, so that an old run stops writing and is never counted as a success.
  const checkCurrent = async (): Promise<void> => void (await (heartbeat ? heartbeat.confirm(readBeat) : readBeat()));
  if (heartbeat) await checkCurrent();
  const visit = run.mark ? undefined : watches.visit(name, run.runId, checkCurrent);
  const scope = new PartitionScope(run, task.index, visit);
  const work = scopes.run(scope, async (): Promise<Report> => {
    const shared = unpack(run.window);
    const { scan, report } =
      'changes' in task
        ? changePieceScan(reading, shared, task.changes, scope, checkCurrent)
        : { scan: partitionScan(reading, shared, unpack(task.range)), report: undefined };
    const { schema, watch } = job.evolving?.(task.evolved) ?? {};
    const frame = reading.frameOf({ ...scan, claim: scope, beforeBatch: checkCurrent, watch }, schema);
    let result: Fields | undefined;
    try {
      result = (await job.handle(frame)) as Fields | undefined;
    } catch (error) {
      if (!watch?.givenUp) throw error;
      return { counts: countsIn({}), folders: [], outgrown: 'givenUp' };
    }
    scope.check();
    await checkCurrent();
    const deleted = Number.isFinite(result?.deleted) ? (result!.deleted as number) : 0;
    return {
      counts: countsIn({ ...result, ...frame.stats, ...(watch?.hasLearned && { rescued: 0 }) }),
      folders: [...scope.folders],
      ...(report && { changes: report(), deleted }),
      ...(watch?.hasLearned && { outgrown: 'delivered' }),
    };
  });
  return work.finally(visit?.leave);
}

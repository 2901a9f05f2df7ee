import { setTimeout } from 'node:timers/promises';
import { RunMarker } from '../targets/files/run-marker.js';
import { asActivity } from '../block/activity.js';
import { newRunId, type Delivery } from '../block/delivery.js';
import type { Window } from '../hwm/window.js';
import { isReader, readingOf, type DBReader } from '../reader/db-reader.js';
import { ConnectionError, StrategyError } from '../support/errors.js';
import type { Logger } from '../support/logger.js';
import { is, Mandatory, Optional, parseOptions } from '../support/options.js';
import { quote } from '../support/text.js';
import { Channel, ChannelOptions, idPrefixOf } from './channel.js';
import { COUNT_NAMES, malformed, pack, unpackFailure, type Counts, type Report, type Run } from './messages.js';
import { distribute, fingerprintOf } from './pieces.js';

/** The sums over the partitions that have succeeded. The last three counts come from handlers that return a writer's result. */
export interface DistributedResult extends Readonly<Counts> {
  readonly window: Window;
  readonly strays: number;
  readonly partitions: number;
  readonly partitionsDone: number;
}

export class DistributedOptions extends ChannelOptions {
  /** The name under which the workers know the reader and its handler. One run of it goes on at a time. */
  @Mandatory(is.text)
  job!: string;

  @Mandatory(isReader)
  reader!: DBReader;

  /** How often a partition is tried before the run fails. */
  @Optional(is.integer(1, 100))
  attempts?: number = 3;

  /** Withdraws the partitions, and throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal;

  /** Called, and awaited, each time a partition has succeeded. */
  @Optional(is.function)
  onProgress?: (progress: DistributedResult) => unknown;
}

const POLL_MS = 25;
const POLLS_PER_CHECK = 40;
const ALL_STATES = ['waiting', 'active', 'delayed', 'completed', 'failed'] as const;
/** For the jobs of a coordinator that was killed and never started again. */
const KEPT = { age: 7 * 86_400 };

/** Fixes the reader's window, hands its partitions to the workers, and returns when all have succeeded. */
export async function runDistributed(given: DistributedOptions): Promise<DistributedResult> {
  return asActivity('a distributed read', undefined, async () => {
    const options = parseOptions(DistributedOptions, given, 'runDistributed', { secret: ['redis'] });
    const { reader, signal } = options;
    signal?.throwIfAborted();
    const reading = readingOf(reader);
    const { scan, shared, ranges } = await distribute(reading);
    const { claim, window, straysLeftOut: strays, source } = scan;
    const zeros = Object.fromEntries(COUNT_NAMES.map((name) => [name, 0])) as Counts;
    const result = { ...zeros, window, strays, partitions: ranges.length, partitionsDone: 0 };
    const delivery = claim?.delivery;
    const history = ((await delivery?.history()) ?? []).map(({ revision, modifiedAt, runId }) => ({
      revision,
      modifiedAt: modifiedAt.getTime(),
      runId,
    }));
    const run: Run = {
      runId: delivery?.runId ?? newRunId(),
      part: delivery?.nextPart() ?? newRunId(),
      readerHash: fingerprintOf(reading),
      window: pack(shared),
      mark: delivery && { key: delivery.markKey!, history },
    };
    claim?.frameMade();
    await new Coordination(options, run, result, source.connection.logger, delivery).carryOut(ranges.map(pack));
    claim?.readFinished();
    return result;
  });
}

class Coordination {
  private readonly channel: Channel;
  private readonly pending = new Set<string>();
  private hasWarned = false;

  constructor(
    private readonly options: DistributedOptions,
    private readonly run: Run,
    private readonly result: Counts & DistributedResult & { partitionsDone: number },
    private readonly logger: Logger,
    private readonly delivery: Delivery | undefined,
  ) {
    this.channel = new Channel(options);
  }

  async carryOut(ranges: readonly string[]): Promise<void> {
    const {
      channel,
      run,
      options: { job, attempts },
    } = this;
    let isReachable = false;
    try {
      await channel.beginRun(job, run);
      isReachable = true;
      // A worker may still be writing for an earlier run, and what it has read is older than what this run will.
      for (let polls = 1; !(await this.removeAll(await channel.idsOf(job, ...ALL_STATES))); polls++) {
        if (polls === POLLS_PER_CHECK)
          this.logger.warn(
            `The job ${quote(job)} waits for a worker that holds a partition of an earlier run. If its handler hangs, end that worker.`,
          );
        await this.pause();
      }
      const tasks = ranges.map((range, index) => ({
        name: job,
        data: { runId: run.runId, index, range },
        opts: {
          jobId: `${idPrefixOf(job)}-${run.runId}-${index}`,
          attempts,
          backoff: { type: 'exponential', delay: 500 },
          removeOnComplete: KEPT,
          removeOnFail: KEPT,
        },
      }));
      for (const { opts } of tasks) this.pending.add(opts.jobId);
      await channel.ask(channel.partitions.addBulk(tasks));
      for (let polls = 1; this.pending.size > 0; polls++) {
        await this.pause();
        await this.collect();
        if (polls % POLLS_PER_CHECK === 0) await this.checkHealth();
      }
    } finally {
      // What cannot be removed now, the next run removes.
      if (isReachable)
        await channel
          .endRun(job, run.runId)
          .then(() => this.removeAll([...this.pending]))
          .catch(() => {});
      await channel.close();
    }
  }

  private async pause(): Promise<void> {
    await setTimeout(POLL_MS);
    this.options.signal?.throwIfAborted();
  }

  /** False if a worker still holds one of them. */
  private async removeAll(ids: readonly string[]): Promise<boolean> {
    const { channel } = this;
    return (await channel.ask(Promise.all(ids.map((id) => channel.partitions.remove(id))))).every(Boolean);
  }

  private async collect(): Promise<void> {
    const {
      channel,
      result,
      delivery,
      options: { job, onProgress },
    } = this;
    for (const id of (await channel.idsOf(job, 'completed', 'failed')).filter((finished) =>
      this.pending.has(finished),
    )) {
      const finished = await channel.ask(channel.partitions.getJob(id));
      if (!finished) continue;
      const report = finished.returnvalue as Report | null;
      const subject = `Partition ${Number(id.split('-').at(-1)) + 1} of ${result.partitions} of the job ${quote(job)}`;
      if (!report && finished.failedReason) throw unpackFailure(finished.failedReason, subject);
      if (!COUNT_NAMES.every((name) => Number.isFinite(report?.counts?.[name])) || !Array.isArray(report!.folders))
        throw malformed();
      await this.removeAll([id]);
      this.pending.delete(id);
      for (const name of COUNT_NAMES) result[name] += report!.counts[name];
      for (const folder of report!.folders) if (delivery) RunMarker.follow(folder, delivery);
      result.partitionsDone++;
      await onProgress?.({ ...result });
    }
  }

  /** A Redis may refuse CLIENT LIST, or lack it. A partition that has been taken then shows that there is a worker. */
  private async hasWorkers(): Promise<boolean> {
    const { channel, result } = this;
    const listed = await channel.ask(channel.partitions.getWorkersCount().catch(() => undefined));
    if (listed !== undefined) return listed > 0;
    const taken = await channel.ask(channel.partitions.getJobCountByTypes('active', 'delayed', 'completed', 'failed'));
    return result.partitionsDone + taken > 0;
  }

  private async checkHealth(): Promise<void> {
    const {
      channel,
      options: { job, queue },
    } = this;
    const current = await channel.currentRun(job);
    if (current && current.runId !== this.run.runId)
      throw new StrategyError(`Another run of the job ${quote(job)} has begun, so this one ends. Run one at a time.`);
    const present = new Set(await channel.idsOf(job, ...ALL_STATES));
    if (!current || [...this.pending].some((id) => !present.has(id))) {
      throw new ConnectionError(
        `Redis has lost the partitions of the job ${quote(job)}, as after a restart. Run the job again.`,
      );
    }
    if (this.hasWarned || (await this.hasWorkers())) return;
    this.hasWarned = true;
    this.logger.warn(
      `No worker is listening on the queue ${quote(queue)}, so the job ${quote(job)} waits. Start one with startWorker() or "tidemark worker".`,
    );
  }
}

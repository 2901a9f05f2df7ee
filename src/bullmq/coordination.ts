import { setTimeout } from 'node:timers/promises';
import { repairStep } from '../changes/remedies.js';
import { readingOf } from '../reader/db-reader.js';
import type { Scan } from '../reader/scan-types.js';
import type { Log } from '../support/logger.js';
import { quote } from '../support/text.js';
import { RunMarker } from '../targets/files/run-marker.js';
import { Channel, idPrefixOf } from './channel.js';
import type { EvolvingCoordinator } from './evolving.js';
import type { DistributedOptions, DistributedResult } from './options.js';
import { RunOutcomes } from './run-outcomes.js';
import { COUNT_NAMES, isFinal, malformed, runLost, unpackFailure } from './messages.js';
import type { Report, Run, Work } from './messages.js';
import { startHeartbeat } from './heartbeat.js';

/** One call of a handler that is to be made. */
export interface WorkOrder {
  /** The partitions that it covers, from 0. */
  readonly partitions: readonly number[];
  readonly work: Work;
  /** Whether it is tried once, and handed back if it fails. */
  readonly mayFail?: boolean;
}

/** A task keeps its index when it is made again, so that its files replace those of the first attempt. */
type NumberedOrder = WorkOrder & { readonly index: number };

const POLL_MS = 25;
const POLLS_PER_CHECK = 40;
const ALL_STATES = ['waiting', 'active', 'delayed', 'completed', 'failed'] as const;
/** For the jobs of a coordinator that was killed and never started again. */
const KEPT = { age: 7 * 86_400 };
/** How long a failed run waits for the workers that are still at a change mark's window, or at removing files. */
const WIND_DOWN_MS = 10_000;
/** How long a run without a mark that has succeeded waits for its workers to remove their markers. */
const TIDY_MS = 2000;

/** One run of a job on the queue. */
export class Coordination {
  private readonly channel: Channel;
  private readonly logger: Log;
  private readonly pending = new Map<string, NumberedOrder>();
  /** The orders of this round whose documents have outgrown the schema. */
  private readonly outgrown: { order: NumberedOrder; isGivenUp: boolean }[] = [];
  private tasksMade = 0;
  private hasWarned = false;
  private hasFiles = false;

  constructor(
    private readonly options: DistributedOptions,
    private readonly run: Run,
    private readonly result: { -readonly [Name in keyof DistributedResult]: DistributedResult[Name] },
    private readonly scan: Scan,
    private readonly evolving?: EvolvingCoordinator,
  ) {
    this.channel = new Channel(options);
    this.logger = scan.source.connection.logger;
  }

  /** Makes this the job's current run while `rounds` goes on. */
  async carryOut(rounds: () => Promise<unknown>): Promise<void> {
    const { channel, run } = this;
    const { job } = this.options;
    const confirm = this.scan.changes?.facts.confirm;
    const outcomes = run.mark ? undefined : new RunOutcomes(channel, job);
    let isReachable = false;
    let hasSucceeded = false;
    let stopHeartbeat: (() => void) | undefined;
    try {
      // A runner that has lost its lease must not end the run of the one that has it.
      await confirm?.();
      await channel.beginRun(job, run);
      isReachable = true;
      await outcomes?.open(run.runId);
      stopHeartbeat = confirm && startHeartbeat(channel, job, run.runId, confirm);
      // A worker may still be writing for an earlier run, and what it has read is older than what this run will.
      for (let polls = 1; !(await this.removeAll(await channel.idsOf(job, ...ALL_STATES))); polls++) {
        if (polls === POLLS_PER_CHECK) {
          const message = `The job ${quote(job)} waits for a worker that holds a partition of an earlier run. If its handler hangs, end that worker.`;
          this.logger.warn(message, 'workerBusy', { job });
        }
        await this.pause();
      }
      await rounds();
      await outcomes?.succeed(run.runId);
      hasSucceeded = true;
    } finally {
      stopHeartbeat?.();
      // What cannot be removed now, the next run removes.
      if (isReachable) {
        await this.withdraw()
          .then(() => outcomes && this.settle(outcomes, hasSucceeded))
          .catch(() => {});
      }
      await channel.close();
    }
  }

  /** Returns when every order has ended, and gives those that were allowed to fail and did. */
  async round(orders: readonly WorkOrder[], onReport?: (report: Report) => void): Promise<WorkOrder[]> {
    const failed: WorkOrder[] = [];
    let due = orders.map((order) => ({ ...order, index: this.tasksMade++ }));
    while (due.length > 0) {
      failed.push(...(await this.dispatch(due, onReport)));
      const outgrown = this.outgrown.splice(0);
      // No worker is writing now, so none commits with the older schema.
      if (outgrown.length > 0) await this.evolving?.learn(this.scan);
      due = outgrown.filter(({ isGivenUp }) => isGivenUp).map(({ order }) => order);
    }
    return failed;
  }

  private async dispatch(orders: readonly NumberedOrder[], onReport?: (report: Report) => void): Promise<WorkOrder[]> {
    const { channel, run } = this;
    const { job, attempts } = this.options;
    const evolved = this.evolving?.evolved();
    const tasks = orders.map((order) => {
      const { index } = order;
      const jobId = `${idPrefixOf(job)}-${run.runId}-${index}`;
      this.pending.set(jobId, order);
      return {
        name: job,
        data: { runId: run.runId, index, evolved, ...order.work },
        opts: {
          jobId,
          attempts: order.mayFail ? 1 : attempts,
          backoff: { type: 'exponential', delay: 500 },
          removeOnComplete: KEPT,
          removeOnFail: KEPT,
        },
      };
    });
    await channel.ask(channel.partitions.addBulk(tasks));
    const failed: WorkOrder[] = [];
    for (let polls = 1; this.pending.size > 0; polls++) {
      await this.pause();
      failed.push(...(await this.collect(onReport)));
      if (polls % POLLS_PER_CHECK === 0) await this.checkHealth();
    }
    return failed;
  }

  private async pause(): Promise<void> {
    await setTimeout(POLL_MS);
    this.options.signal?.throwIfAborted();
    await this.scan.changes?.facts.confirm();
  }

  /** A change mark's lease should outlast its workers' writes, since the next runner may not be one that waits for them. */
  private async withdraw(): Promise<void> {
    const { job, reader } = this.options;
    await this.channel.endRun(job, this.run.runId);
    const deadline = performance.now() + WIND_DOWN_MS;
    while (!(await this.removeAll([...this.pending.keys()])) && this.scan.changes) {
      if (performance.now() > deadline) {
        const { targets } = this.scan.changes.facts;
        return this.logger.warn(
          (audience) =>
            `A worker still holds a partition of the job ${quote(job)}, whose run has ended, and may write the batch that it has. If the mark goes on without the queue meanwhile, mend that with ${repairStep(audience, readingOf(reader).mark!.name, targets.known)}.`,
          'workerBusy',
          { job },
        );
      }
      await setTimeout(POLL_MS);
    }
  }

  /** Waits while the workers of a run without a mark remove its files, or keep them. Only they can reach the folders. */
  private async settle(outcomes: RunOutcomes, hasSucceeded: boolean): Promise<void> {
    const { runId } = this.run;
    const { job } = this.options;
    const subject = `The failed run of the job ${quote(job)}`;
    const files = `files whose names start with part-${runId}-`;
    if (!hasSucceeded && this.hasFiles && (await outcomes.fateOf(runId)) === 'over') {
      const message = `${subject} is no longer known to Redis. Unless a later run has removed them, remove the ${files}.`;
      return this.logger.warn(message, 'filesLeft', { job });
    }
    const deadline = performance.now() + (hasSucceeded ? TIDY_MS : WIND_DOWN_MS);
    while ((await outcomes.isHeld(runId)) && performance.now() < deadline) await setTimeout(POLL_MS);
    if (!hasSucceeded && (await outcomes.isHeld(runId))) {
      const message = `${subject} may have left ${files}, since a worker is gone, still busy or cannot remove them. Run the job again, which removes them.`;
      return this.logger.warn(message, 'filesLeft', { job });
    }
    await outcomes.forget(runId);
  }

  /** False if a worker still holds one of them. */
  private async removeAll(ids: readonly string[]): Promise<boolean> {
    const { channel } = this;
    return (await channel.ask(Promise.all(ids.map((id) => channel.partitions.remove(id))))).every(Boolean);
  }

  private async collect(onReport: ((report: Report) => void) | undefined): Promise<WorkOrder[]> {
    const { channel, result } = this;
    const { job, onProgress } = this.options;
    const failed: WorkOrder[] = [];
    for (const id of await channel.idsOf(job, 'completed', 'failed')) {
      const order = this.pending.get(id);
      const finished = order && (await channel.ask(channel.partitions.getJob(id)));
      if (!finished) continue;
      const report = finished.returnvalue as Report | null;
      const failure = !report && finished.failedReason && unpackFailure(finished.failedReason, this.subjectOf(order));
      if (failure && (!order.mayFail || isFinal(failure))) throw failure;
      await this.removeAll([id]);
      this.pending.delete(id);
      if (failure) {
        failed.push(order);
        continue;
      }
      if (report?.outgrown) this.outgrown.push({ order, isGivenUp: report.outgrown === 'givenUp' });
      if (report?.outgrown === 'givenUp') continue;
      this.count(report, order);
      onReport?.(report!);
      await onProgress?.({ ...result });
    }
    return failed;
  }

  private subjectOf({ partitions }: WorkOrder): string {
    const numbers = partitions.map((index) => index + 1).sort((a, b) => a - b);
    return `${numbers.length > 1 ? 'Partitions' : 'Partition'} ${numbers.join(', ')} of ${this.result.partitions} of the job ${quote(this.options.job)}`;
  }

  private count(report: Report | null, { partitions }: WorkOrder): void {
    const { result } = this;
    const delivery = this.scan.claim?.delivery;
    if (!report || !COUNT_NAMES.every((name) => Number.isFinite(report.counts?.[name]))) throw malformed();
    if (!Array.isArray(report.folders)) throw malformed();
    for (const name of COUNT_NAMES) result[name] += report.counts[name];
    if (result.deleted !== undefined) result.deleted += report.deleted ?? 0;
    for (const folder of report.folders) if (delivery) RunMarker.follow(folder, delivery);
    this.hasFiles ||= report.folders.length > 0;
    result.partitionsDone += partitions.length;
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
    const { channel } = this;
    const { job, queue } = this.options;
    await channel.requireCurrent(job, this.run.runId);
    const present = new Set(await channel.idsOf(job, ...ALL_STATES));
    if ([...this.pending.keys()].some((id) => !present.has(id))) throw runLost(job);
    if (this.hasWarned || (await this.hasWorkers())) return;
    this.hasWarned = true;
    this.logger.warn(
      ({ isJob }) =>
        `No worker is listening on the queue ${quote(queue)}, so the job ${quote(job)} waits. Start one with ${isJob ? '"tidemark worker"' : 'startWorker()'}.`,
      'noWorker',
      { job, queue },
    );
  }
}

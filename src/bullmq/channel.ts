import { hash } from 'node:crypto';
import type * as BullMQ from 'bullmq';
import { abortable } from '../support/abort.js';
import { ConnectionError } from '../support/errors.js';
import { is, Mandatory, rule } from '../support/options.js';
import { loadPeer } from '../support/peer.js';
import { messageOf } from '../support/text.js';
import { andRunAgain } from '../support/wording.js';
import { runLost, superseded, type Run } from './messages.js';

export function bullmq(): typeof BullMQ {
  return loadPeer('bullmq', 'tidemark/bullmq', ['bullmq', 'ioredis']);
}

export class ChannelOptions {
  /** BullMQ's `connection` option, such as `{ host, port }` or `{ url }`. */
  @Mandatory(is.object)
  redis!: BullMQ.ConnectionOptions;

  @Mandatory(rule('a name without ":"', (value) => is.text.test(value) && !String(value).includes(':')))
  queue!: string;
}

/** The client would wait for Redis without end. */
const TIMEOUT_MS = 10_000;

/** The start of the ids of a job's partitions, whatever its name holds. */
export function idPrefixOf(job: string): string {
  return `job${hash('sha256', job).slice(0, 16)}`;
}

/** The queue of partitions, and beside it one that no worker takes from, which holds each job's current run and its outcomes. */
export class Channel {
  readonly partitions: BullMQ.Queue;
  readonly runs: BullMQ.Queue;
  private lastError: unknown;

  constructor({ redis: connection, queue }: ChannelOptions) {
    const { Queue } = bullmq();
    [this.partitions, this.runs] = [queue, `${queue}-runs`].map((name) =>
      new Queue(name, { connection }).on('error', (error) => (this.lastError = error)),
    );
  }

  async ask<Answer>(request: Promise<Answer>): Promise<Answer> {
    const timeout = AbortSignal.timeout(TIMEOUT_MS);
    return abortable(request, timeout).catch((error) => {
      const cause = (timeout.aborted && this.lastError) || error;
      throw new ConnectionError(
        (audience) =>
          `Redis does not answer: ${messageOf(cause)}. Check that it runs and can be reached${andRunAgain(audience)}.`,
        { reason: 'queueUnreachable', cause: new Error(messageOf(cause)) },
      );
    });
  }

  async currentRun(job: string): Promise<Run | undefined> {
    return (await this.lookAt(job)).run;
  }

  async requireCurrent(job: string, runId: string): Promise<void> {
    const current = await this.currentRun(job);
    if (current?.runId !== runId) throw current ? superseded(job) : runLost(job);
  }

  async lookAt(job: string): Promise<{ run: Run | undefined; beat: unknown }> {
    const found = await this.ask(this.runs.getJob(idPrefixOf(job)));
    return { run: found?.data, beat: found?.progress };
  }

  async beat(job: string, beat: string): Promise<void> {
    await this.ask(this.runs.updateJobProgress(idPrefixOf(job), beat));
  }

  /** From now on, workers give up the partitions of any other run of this job. */
  async beginRun(job: string, run: Run): Promise<void> {
    await this.ask(this.runs.remove(idPrefixOf(job)));
    await this.ask(this.runs.add(job, run, { jobId: idPrefixOf(job) }));
  }

  async endRun(job: string, runId: string): Promise<void> {
    if ((await this.currentRun(job))?.runId === runId) await this.ask(this.runs.remove(idPrefixOf(job)));
  }

  /** The ids of a job's partitions in these states, read in one step. */
  async idsOf(job: string, ...states: BullMQ.JobType[]): Promise<string[]> {
    return (await this.ask(this.partitions.getRanges(states, 0, -1))).filter((id) => id.startsWith(idPrefixOf(job)));
  }

  async close(): Promise<void> {
    // A polite close would wait for a Redis that is down.
    await Promise.all(
      [this.partitions, this.runs].map((queue) =>
        abortable(queue.close(), AbortSignal.timeout(1000)).catch(() => void queue.disconnect().catch(() => {})),
      ),
    );
  }
}

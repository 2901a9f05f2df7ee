import { setTimeout } from 'node:timers/promises';
import type { Settle, UnmarkedRun } from '../block/delivery.js';
import { abortable } from '../support/abort.js';
import type { Log } from '../support/logger.js';
import { newRunId } from '../support/run-id.js';
import { messageOf, quote } from '../support/text.js';
import type { Channel } from './channel.js';
import { RunOutcomes } from './run-outcomes.js';

const POLL_MS = 100;

interface Watch {
  readonly outputs: Map<string, Settle>;
  /** The partitions in hand that have written. */
  writers: number;
}

/** A worker's wait for the end of the runs without a mark that it wrote files for, so that it can keep or remove them. */
export class RunWatches {
  private readonly workerId = newRunId();
  private readonly watches = new Map<string, Watch>();
  private readonly loops = new Set<Promise<void>>();
  private isClosing = false;

  constructor(
    private readonly channel: Channel,
    private readonly logger: Log,
  ) {}

  /** For one partition, which calls `leave` when its handler has ended. */
  visit(job: string, runId: string, checkCurrent: () => Promise<void>): UnmarkedRun & { leave: () => void } {
    const outcomes = new RunOutcomes(this.channel, job);
    let own: Watch | undefined;
    return {
      jobKey: JSON.stringify([this.channel.partitions.name, job]),
      workerId: this.workerId,
      fateOf: (other) => outcomes.fateOf(other),
      enlist: async (key, settle) => {
        if (!own) (own = this.watches.get(runId) ?? this.start(outcomes, job, runId)).writers++;
        // The hold comes first, so that a coordinator that finds none knows that no file will follow.
        await outcomes.hold(runId, this.workerId);
        await checkCurrent();
        own.outputs.set(key, settle);
      },
      leave: () => void (own && own.writers--),
    };
  }

  /** Settles the runs that have ended. The others are left to other workers, or to the next run. */
  async close(): Promise<void> {
    this.isClosing = true;
    await Promise.all(this.loops);
  }

  private start(outcomes: RunOutcomes, job: string, runId: string): Watch {
    const watch: Watch = { outputs: new Map(), writers: 0 };
    this.watches.set(runId, watch);
    const loop = this.follow(outcomes, runId, watch)
      .catch((error) => {
        const message = `Cannot tidy up after a run of the job ${quote(job)}, so its next run will: ${messageOf(error)}.`;
        this.logger.warn(message, 'filesLeft', { job });
      })
      .finally(() => {
        if (this.watches.get(runId) === watch) this.watches.delete(runId);
        this.loops.delete(loop);
      });
    this.loops.add(loop);
    return watch;
  }

  private async follow(outcomes: RunOutcomes, runId: string, watch: Watch): Promise<void> {
    let hasSettledOnce = false;
    for (let isLastLook = false; !isLastLook;) {
      await setTimeout(POLL_MS);
      isLastLook = this.isClosing;
      const fate = await abortable(outcomes.fateOf(runId), AbortSignal.timeout(2000)).catch(() => undefined);
      const isLast = watch.writers === 0;
      if (!fate || fate === 'running' || (hasSettledOnce && !isLast)) continue;
      if (isLast) this.watches.delete(runId);
      for (const settle of watch.outputs.values()) await settle(fate, isLast);
      if (isLast) return outcomes.release(runId, this.workerId);
      hasSettledOnce = true;
    }
  }
}

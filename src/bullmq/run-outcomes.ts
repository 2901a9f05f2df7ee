import type { Fate } from '../block/delivery.js';
import { idPrefixOf, type Channel } from './channel.js';

const KEPT_MS = 90 * 86_400_000;

/**
 * The outcomes of a job's runs that save no mark. A run has an entry until it succeeds, so one that has an entry and is
 * no longer the current run has failed. A worker has a hold on a run for as long as it has files to keep or remove.
 */
export class RunOutcomes {
  private readonly prefix: string;

  constructor(
    private readonly channel: Channel,
    private readonly job: string,
  ) {
    this.prefix = `${idPrefixOf(job)}-`;
  }

  /** Comes after the run has become the current one. */
  open(runId: string): Promise<void> {
    return this.add(runId);
  }

  /** Once this has returned, nobody has found the run failed, and nobody will. */
  async succeed(runId: string): Promise<void> {
    await this.channel.requireCurrent(this.job, runId);
    await this.remove(runId);
    await this.channel.requireCurrent(this.job, runId).catch(async (error) => {
      await this.add(runId);
      throw error;
    });
  }

  async fateOf(runId: string): Promise<Fate> {
    const { channel } = this;
    // In the opposite order to `succeed`.
    if ((await channel.currentRun(this.job))?.runId === runId) return 'running';
    return (await channel.ask(channel.runs.getJob(this.prefix + runId))) ? 'failed' : 'over';
  }

  hold(runId: string, workerId: string): Promise<void> {
    return this.add(`${runId}-${workerId}`);
  }

  release(runId: string, workerId: string): Promise<void> {
    return this.remove(`${runId}-${workerId}`);
  }

  async isHeld(runId: string): Promise<boolean> {
    return (await this.names()).some((name) => name.startsWith(`${runId}-`));
  }

  /** Drops all about a run that is settled, and about ended ones that nobody holds or that are very old. */
  async forget(settled: string): Promise<void> {
    for (const runId of new Set((await this.names()).map((name) => name.split('-')[0]))) {
      if (runId !== settled) {
        if ((await this.fateOf(runId)) === 'running') continue;
        const isOld = Date.now() - parseInt(runId.slice(0, 12), 16) > KEPT_MS;
        if (!isOld && (await this.isHeld(runId))) continue;
      }
      for (const name of await this.names()) if (name.startsWith(runId)) await this.remove(name);
    }
  }

  private async names(): Promise<string[]> {
    const ids = await this.channel.ask(this.channel.runs.getRanges(['waiting'], 0, -1));
    return ids.filter((id) => id.startsWith(this.prefix)).map((id) => id.slice(this.prefix.length));
  }

  private async add(name: string): Promise<void> {
    await this.channel.ask(this.channel.runs.add(this.job, {}, { jobId: this.prefix + name }));
  }

  private async remove(name: string): Promise<void> {
    await this.channel.ask(this.channel.runs.remove(this.prefix + name));
  }
}

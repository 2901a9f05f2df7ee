import { openJob } from '../jobs/job.js';
import { plural } from '../src/support/text.js';
import { jobOptions } from './common.js';
import { FollowLine } from './follow-line.js';
import { reportJob, reportStream } from './results.js';
import { blameUsage, finishOnInterruption, interruption, log, status } from './terminal.js';
import type { QueueFlags } from './worker.js';

const MOST_NAMES = 5;

function listed(names: readonly string[]): string {
  return names.length > MOST_NAMES ? plural(names.length, 'stream') : names.join(', ');
}

export async function followJob(path: string, flags: QueueFlags): Promise<void> {
  const job = await openJob(path, jobOptions(flags)).catch(blameUsage);
  finishOnInterruption('the windows in hand');
  const { followed, runOnce } = job.names;
  if (followed.length > 0) log(`tidemark: following ${listed(followed)}, until interrupted.`);
  if (runOnce.length > 0)
    log(`tidemark: ${listed(runOnce)} will run once. Only a stream whose hwm has no expression can be followed.`);
  const line = new FollowLine([...followed, ...runOnce]);
  const result = await job
    .follow({
      redis: flags.redis,
      queue: flags.queue,
      signal: interruption,
      onProgress: (progress) => line.update(progress),
      onResult: (outcome) => {
        line.remove(outcome);
        status('');
        reportStream(outcome, flags);
      },
    })
    .finally(() => {
      line.end();
      return job.close();
    });
  reportJob(result, flags);
}

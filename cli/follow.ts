import { openJob } from '../jobs/job.js';
import { plural, printable } from '../src/support/text.js';
import { jobOptions } from './common.js';
import { showProgress } from './follow-progress.js';
import { logEvent } from './logging.js';
import { reportJob, reportStream } from './results.js';
import { blameUsage, finishOnInterruption, interruption, log, logsJson, print } from './terminal.js';
import type { QueueFlags } from './worker.js';

export interface FollowFlags extends QueueFlags {
  readonly stream?: string[];
  readonly listen?: string;
}

const MAX_NAMES = 5;
/** Above this many streams, those that had nothing to do share one line of the result. */
const MAX_LINES = 20;

function listed(names: readonly string[]): string {
  return names.length > MAX_NAMES ? plural(names.length, 'stream') : printable(names.join(', '));
}

export async function followJob(path: string, flags: FollowFlags): Promise<void> {
  const job = await openJob(path, jobOptions(flags)).catch(blameUsage);
  finishOnInterruption('the windows in hand');
  const { followed, repeated, once } = await job
    .namesByLane(flags.stream)
    .catch(async (error) => (await job.close(), blameUsage(error)));
  if (followed.length > 0) log(`tidemark: following ${listed(followed)}, until interrupted.`);
  if (repeated.length > 0) log(`tidemark: running ${listed(repeated)} on a schedule, until interrupted.`);
  if (once.length > 0)
    log(
      `tidemark: ${listed(once)} will run once. Only a stream whose hwm has no expression can be followed, and any other repeats if it has every.`,
    );
  if (followed.length + repeated.length === 0 && job.waitsForCollections(flags.stream))
    log('tidemark: waiting for new collections, until interrupted.');
  if (flags.json && !logsJson())
    log('tidemark: --json prints the result at the end. For events as they happen, add --log-format json.');
  job.measure();
  const endProgress = showProgress(() => job.view());
  const listsIdle = followed.length <= MAX_LINES || flags.json;
  let idle = 0;
  const result = await job
    .follow({
      stream: flags.stream,
      redis: flags.redis,
      queue: flags.queue,
      signal: interruption,
      listen: flags.listen,
      onEvent: logEvent,
      onResult: (outcome) => {
        if (!listsIdle && outcome.ok && outcome.course === 'followed' && outcome.rows + outcome.deleted === 0) idle++;
        else reportStream(outcome, flags);
      },
    })
    .catch(blameUsage)
    .finally(() => {
      endProgress();
      return job.close();
    });
  if (idle > 0) print(`${plural(idle, 'stream')} had no changes.`);
  reportJob(result, flags);
}

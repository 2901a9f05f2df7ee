import { InvalidArgumentError, type Command } from 'commander';
import { loadJob } from '../index.js';
import { isAddress } from '../jobs/http/address.js';
import { jobSchema } from '../jobs/job-schema.js';
import { addCommand, jobOptions } from './common.js';
import { followJob, type FollowFlags } from './follow.js';
import { logEvent, logFormatOption } from './logging.js';
import { Progress } from './progress.js';
import { reportJob, reportStream } from './results.js';
import { blameUsage, interruption, print, UsageError } from './terminal.js';
import { addQueueOptions } from './worker.js';

interface RunFlags extends FollowFlags {
  readonly dryRun?: boolean;
  readonly follow?: boolean;
}

function address(text: string): string {
  if (!isAddress.test(text)) throw new InvalidArgumentError(`Give ${isAddress.expected}.`);
  return text;
}

async function runJob(path: string, flags: RunFlags): Promise<void> {
  const { dryRun, stream, redis, queue } = flags;
  if (flags.listen !== undefined && !flags.follow)
    throw new UsageError('--listen serves a job that keeps running. Add --follow, or leave it out.');
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const progress = new Progress();
  const result = await job
    .run({
      dryRun,
      stream,
      redis,
      queue,
      signal: interruption,
      onEvent: logEvent,
      onProgress: (seen) => progress.update(seen),
      onResult: (outcome) => {
        progress.end();
        reportStream(outcome, flags);
      },
    })
    .catch(blameUsage)
    .finally(() => job.close());
  reportJob(result, flags);
}

export function addRunCommand(program: Command): void {
  addQueueOptions(
    addCommand(program, 'run <job>', "run a job file's streams in turn; one that fails does not stop the others"),
    'hand the partitions to workers, through this Redis',
  )
    .option('--stream <name>', 'run only this stream; may be repeated', (name, names: string[] = []) => [
      ...names,
      name,
    ])
    .option('--dry-run', "show each stream's next window and plan, check its target, and write nothing")
    .option(
      '--follow',
      'keep following the change streams, until interrupted; other streams run once, or by their every',
    )
    .option(
      '--listen <[host:]port>',
      'with --follow, serve metrics, probes and a page; without a host, on loopback only',
      address,
    )
    .addOption(logFormatOption())
    .action((path: string, flags: RunFlags) => (flags.follow && !flags.dryRun ? followJob : runJob)(path, flags));
  program
    .command('job-schema')
    .description('print the JSON Schema of job files, for editors')
    .action(() => {
      const header = { $schema: 'http://json-schema.org/draft-07/schema#', title: 'tidemark job' };
      print(JSON.stringify({ ...header, ...jobSchema }, null, 2));
    });
}

import type { Command } from 'commander';
import { loadJob } from '../index.js';
import { addCommand, jobOptions, type CommonFlags } from './common.js';
import { blameUsage, interruption, print, toJson } from './terminal.js';
import { collect, verdictHooks } from './verify.js';

interface ResyncFlags extends CommonFlags {
  readonly deleteExtra?: boolean;
  readonly stream: string[];
}

async function resyncJob(path: string, flags: ResyncFlags): Promise<void> {
  const { deleteExtra, stream, json } = flags;
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const result = await job
    .resync({ deleteExtra, stream, signal: interruption, ...verdictHooks(json) })
    .catch(blameUsage)
    .finally(() => job.close());
  if (json) print(toJson(result));
  if (!result.ok) process.exitCode = 1;
}

export function addResyncCommand(program: Command): void {
  addCommand(program, 'resync <job>', "make a stream's target equal to its source again, beside a running job too")
    .requiredOption('--stream <name>', 'the stream to resync; may be repeated', collect)
    .option(
      '--delete-extra',
      'also delete extra rows where no change stream keeps the target, and kept rows that a new rule cannot reach',
    )
    .action(resyncJob);
}

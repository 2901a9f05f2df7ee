import { once } from 'node:events';
import type { Command } from 'commander';
import { openJob } from '../jobs/job.js';
import { addCommand, jobOptions, wholeNumber, type CommonFlags } from './common.js';
import { logFormatOption } from './logging.js';
import { asUsage, blameUsage, finishOnInterruption, interruption, log, UsageError } from './terminal.js';

export interface QueueFlags extends CommonFlags {
  readonly redis?: { url: string };
  readonly queue: string;
}

/** The parser's own error would show the password. */
function redisOption(url: string): { url: string } {
  if (!/^rediss?:\/\//.test(url) || !URL.canParse(url))
    throw new UsageError('--redis takes a URL such as redis://localhost:6379.');
  return { url };
}

export function addQueueOptions(command: Command, purpose: string): Command {
  return command.option('--redis <url>', purpose, redisOption).option('--queue <name>', 'the BullMQ queue', 'tidemark');
}

export function addWorkerCommand(program: Command): void {
  addQueueOptions(
    addCommand(program, 'worker <job>', 'handle the partitions of "run --redis", until interrupted'),
    'the Redis to take partitions from',
  )
    .option('--concurrency <count>', 'how many partitions at a time', wholeNumber, 1)
    .addOption(logFormatOption())
    .action(async (path: string, flags: QueueFlags & { concurrency: number }) => {
      const { redis, queue, concurrency } = flags;
      if (!redis) throw new UsageError('A worker needs --redis redis://localhost:6379.');
      const job = await openJob(path, jobOptions(flags)).catch(blameUsage);
      const worker = asUsage(() => job.startWorker({ redis, queue, concurrency }));
      finishOnInterruption('the partitions in hand');
      log(`tidemark: waiting for partitions on the queue ${queue}.`);
      await once(interruption, 'abort');
      await worker.close().finally(() => job.close());
    });
}

import type { Command } from 'commander';
import { loadJob, type StreamPlan, type StreamResult, type Window } from '../index.js';
import { jobSchema } from '../jobs/job-schema.js';
import { plural } from '../src/support/text.js';
import { addCommand, jobOptions } from './common.js';
import { Progress } from './progress.js';
import { blameUsage, cell, interruption, log, print, toJson } from './terminal.js';
import { addQueueOptions, type QueueFlags } from './worker.js';

interface RunFlags extends QueueFlags {
  readonly dryRun?: boolean;
}

type Outcome = StreamResult | StreamPlan;

function windowText({ lower, upper }: Window): string {
  if (!upper) return lower ? 'no new documents' : 'everything';
  return `${lower ? `${lower.inclusive ? 'from' : 'after'} ${cell(lower.value)} ` : ''}up to ${cell(upper.value)}`;
}

function planText({ window, partitions, index, pipeline, target }: StreamPlan & { ok: true }): string {
  const reading =
    partitions.length === 0
      ? ['nothing to read']
      : [
          windowText(window),
          `${plural(partitions.length, 'partition')}, ${index ? `by the index ${index}` : 'by a collection scan'}`,
          `pipeline ${toJson(pipeline)}`,
        ];
  return [...reading, `target ${cell(target.name)} ${target.exists ? 'exists' : 'will be created'}`].join('\n  ');
}

function copyText({ rows, windows, mark }: StreamResult & { ok: true }): string {
  const parts = [
    plural(rows, 'row'),
    windows.length > 1 && `in ${windows.length} windows`,
    mark !== undefined && `(mark ${cell(mark)})`,
  ];
  return parts.filter(Boolean).join(' ');
}

function report(outcome: Outcome, { json }: RunFlags): void {
  if (!outcome.ok) log(`tidemark: the stream ${outcome.name} failed: ${outcome.error.message}`);
  else if (!json) print(`${outcome.name}: ${'windows' in outcome ? copyText(outcome) : planText(outcome)}`);
}

function asJson(outcome: Outcome): object {
  return outcome.ok ? outcome : { ...outcome, error: { code: outcome.error.code, message: outcome.error.message } };
}

async function runJob(path: string, flags: RunFlags): Promise<void> {
  const { dryRun, redis, queue } = flags;
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const progress = new Progress();
  const { ok, streams } = await job
    .run({
      dryRun,
      redis,
      queue,
      signal: interruption,
      onProgress: (seen) => progress.update(seen),
      onResult: (outcome) => {
        progress.end();
        report(outcome, flags);
      },
    })
    .finally(() => job.close());
  if (flags.json) print(toJson({ streams: streams.map(asJson) }));
  if (!ok) process.exitCode = 1;
}

export function addRunCommand(program: Command): void {
  addQueueOptions(
    addCommand(program, 'run <job>', "run a job file's streams in turn; one that fails does not stop the others"),
    'hand the partitions to workers, through this Redis',
  )
    .option('--dry-run', "show each stream's next window and plan, check its target, and write nothing")
    .action(runJob);
  program
    .command('job-schema')
    .description('print the JSON Schema of job files, for editors')
    .action(() =>
      print(
        JSON.stringify(
          { $schema: 'http://json-schema.org/draft-07/schema#', title: 'tidemark job', ...jobSchema },
          null,
          2,
        ),
      ),
    );
}

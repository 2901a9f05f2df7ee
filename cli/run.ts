import type { Command } from 'commander';
import { runDistributed, type DistributedResult } from '../bullmq.js';
import { TidemarkError, type ReadPlan, type Window } from '../index.js';
import { plural } from '../src/support/text.js';
import { addCommand } from './common.js';
import { jobSchema } from '../jobs/job-schema.js';
import { loadJob, type Job, type Stream } from '../jobs/job.js';
import { cell, interruption, log, print, toJson } from './terminal.js';
import { addQueueOptions, type QueueFlags } from './worker.js';

interface RunFlags extends QueueFlags {
  readonly dryRun?: boolean;
}

interface Outcome {
  readonly facts: object;
  readonly summary: string;
}

function windowText({ lower, upper }: Window): string {
  if (!upper) return lower ? 'no new documents' : 'everything';
  return `${lower ? `${lower.inclusive ? 'from' : 'after'} ${cell(lower.value)} ` : ''}up to ${cell(upper.value)}`;
}

/** A block that only explains saves no mark, and ends a batch run at its first window. */
async function explain({ reader, strategy }: Stream): Promise<Outcome> {
  let plan!: ReadPlan;
  await strategy.run(async () => void (plan = await reader.explain()));
  const { window, partitions, index, pipeline } = plan;
  if (partitions.length === 0) return { facts: plan, summary: 'nothing to read' };
  const lines = [
    windowText(window),
    `${plural(partitions.length, 'partition')}, ${index ? `by the index ${index}` : 'by a collection scan'}`,
    `pipeline ${toJson(pipeline)}`,
  ];
  return { facts: plan, summary: lines.join('\n  ') };
}

async function copyWindow(
  { name, reader, writer, progress }: Stream,
  { redis, queue }: RunFlags,
): Promise<{ window: Window; rows: number }> {
  if (redis) {
    const onProgress = (done: DistributedResult): void =>
      progress.update({ ...done, estimatedTotal: (done.rows * done.partitions) / done.partitionsDone });
    return runDistributed({ redis, queue, job: name, reader, signal: interruption, onProgress });
  }
  const frame = await reader.run();
  const result = await writer.run(frame);
  return { window: frame.window, ...frame.stats, ...result };
}

async function copy(stream: Stream, { store }: Job, flags: RunFlags): Promise<Outcome> {
  const { strategy, progress, mark: name } = stream;
  const windows: { window: Window; rows: number }[] = [];
  await strategy.run(async () => {
    progress.start(windows.length);
    windows.push(await copyWindow(stream, flags).finally(() => progress.end()));
  });
  const rows = windows.reduce((sum, window) => sum + window.rows, 0);
  const mark = name === undefined ? undefined : (await store.get(name))?.value;
  const parts = [
    plural(rows, 'row'),
    windows.length > 1 && `in ${windows.length} windows`,
    mark !== undefined && `(mark ${cell(mark)})`,
  ];
  return { facts: { rows, mark, windows }, summary: parts.filter(Boolean).join(' ') };
}

async function runJob(path: string, flags: RunFlags): Promise<void> {
  const job = loadJob(path, flags, interruption);
  const results: object[] = [];
  try {
    for (const stream of job.streams) {
      const { name } = stream;
      try {
        const { facts, summary } = await (flags.dryRun ? explain(stream) : copy(stream, job, flags));
        results.push({ name, ok: true, ...facts });
        if (!flags.json) print(`${name}: ${summary}`);
      } catch (error) {
        if (interruption.aborted || !(error instanceof TidemarkError)) throw error;
        results.push({ name, ok: false, error: { code: error.code, message: error.message } });
        log(`tidemark: the stream ${name} failed: ${error.message}`);
        process.exitCode = 1;
      }
    }
  } finally {
    await job.close();
  }
  if (flags.json) print(toJson({ streams: results }));
}

export function addRunCommand(program: Command): void {
  addQueueOptions(
    addCommand(program, 'run <job>', "run a job file's streams in turn; one that fails does not stop the others"),
    'hand the partitions to workers, through this Redis',
  )
    .option('--dry-run', "show each stream's next window and plan, and write nothing")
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

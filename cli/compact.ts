import type { Command } from 'commander';
import { loadJob, type StreamCompaction } from '../index.js';
import { plural } from '../src/support/text.js';
import { addCommand, jobOptions, type CommonFlags } from './common.js';
import { blameUsage, cell, interruption, log, print, toJson } from './terminal.js';
import { collect } from './verify.js';

interface CompactFlags extends CommonFlags {
  readonly purge?: boolean;
  readonly stream?: string[];
}

function report(result: StreamCompaction, { purge, json }: CompactFlags): void {
  const name = cell(result.name);
  if (!result.ok) return log(`tidemark: the stream ${name} failed: ${result.error.message}`);
  if (json) return;
  const facts = [
    `${plural(result.filesBefore, 'data file')} before, ${result.filesAfter.toLocaleString('en-US')} now`,
    `${plural(result.rowsDropped, 'old row')} dropped`,
    `${plural(result.filesRemoved, 'unused file')} removed`,
  ];
  print(`${name}: ${purge ? 'purged' : 'compacted'}, ${facts.join(', ')}`);
}

async function compactJob(path: string, flags: CompactFlags): Promise<void> {
  const { purge, stream, json } = flags;
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const result = await job
    .compact({ purge, stream, signal: interruption, onResult: (each) => report(each, flags) })
    .catch(blameUsage)
    .finally(() => job.close());
  if (json) print(toJson(result));
  if (!result.ok) process.exitCode = 1;
}

export function addCompactCommand(program: Command): void {
  addCommand(program, 'compact <job>', "merge the small files of the job's Delta tables, beside a running job too")
    .option('--stream <name>', 'compact only this stream; may be repeated', collect)
    .option('--purge', 'also erase deleted and replaced values, and all history; a running query may fail')
    .action(compactJob);
}

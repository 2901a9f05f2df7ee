import { InvalidArgumentError, type Command } from 'commander';
import { loadJob, type StreamStatus } from '../index.js';
import { listCounts } from '../src/batch/path-counts.js';
import { DURATION_FORMS, millisecondsOf } from '../src/support/duration.js';
import { plural } from '../src/support/text.js';
import { addCommand, jobOptions, type CommonFlags } from './common.js';
import { span } from './progress.js';
import { logByStream } from './results.js';
import { blameUsage, interruption, print, printTable } from './terminal.js';

interface StatusFlags extends CommonFlags {
  readonly maxLag?: number;
}

function milliseconds(text: string): number {
  const ms = millisecondsOf(text);
  if (ms === undefined) throw new InvalidArgumentError(`Give ${DURATION_FORMS}.`);
  return ms;
}

function stateText({ state, copy }: StreamStatus): string {
  const words = state.replace(/[A-Z]/, (capital) => ` ${capital.toLowerCase()}`);
  if (!copy || !['copying', 'stalled'].includes(state)) return words;
  const share = Math.min(99, Math.floor((100 * copy.done) / (copy.total || 1)));
  return `${words} at ${share}% of ${copy.total.toLocaleString('en-US')}`;
}

function rowOf(stream: StreamStatus): string[] {
  const { name, kind, state, savedAt, lagMs, runner, oplogLeftMs } = stream;
  const hasPosition = kind === 'changes' && !['lost', 'neverRan', 'noSource'].includes(state);
  const noRunner = hasPosition && state !== 'unknown' ? 'none' : '-';
  return [
    name,
    stateText(stream),
    savedAt ? `${span(Date.now() - savedAt.getTime())} ago` : '-',
    lagMs !== null ? span(lagMs) : ['behind', 'unknown'].includes(state) ? 'unknown' : '-',
    oplogLeftMs !== null ? span(oplogLeftMs) : hasPosition ? 'unknown' : '-',
    runner ? `${runner.alive ? 'alive' : 'expired'}: ${runner.name}` : noRunner,
  ];
}

function rescuedText({ rows, paths, since }: NonNullable<StreamStatus['rescued']>): string {
  const where = Object.keys(paths).length > 0 ? `, at ${listCounts(Object.entries(paths), false)}` : '';
  return `${plural(rows, 'row')} rescued since ${since.toISOString()}${where}.`;
}

async function showStatus(path: string, flags: StatusFlags): Promise<void> {
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const result = await job.status({ maxLagMs: flags.maxLag, signal: interruption }).finally(() => job.close());
  const { ok, streams } = result;
  if (flags.json) print(JSON.stringify(result));
  else {
    printTable(['stream', 'state', 'last save', 'lag', 'oplog left', 'runner'], streams.map(rowOf));
    logByStream(streams, ({ notes, rescued }) => (rescued ? [...notes, rescuedText(rescued)] : notes));
  }
  logByStream(streams, ({ problem }) => (problem === null ? [] : [problem]), 'tidemark: ');
  if (!ok) process.exitCode = 1;
}

export function addStatusCommand(program: Command): void {
  addCommand(
    program,
    'status <job>',
    "show each stream's last save, lag and runner; exit 1 if one is lost, failed or suspect",
  )
    .option('--max-lag <time>', 'also exit 1 if a lag is above this, such as 30s, 5m or 2h', milliseconds)
    .action(showStatus);
}

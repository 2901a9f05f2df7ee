import type { Command } from 'commander';
import {
  loadJob,
  type JobResyncOptions,
  type JobVerifyProgress,
  type StreamVerdict,
  type VerifyExample,
} from '../index.js';
import { listOf, plural, shorten } from '../src/support/text.js';
import { addCommand, jobOptions, type CommonFlags } from './common.js';
import { Progress } from './progress.js';
import { blameUsage, cell, interruption, log, print, toJson, UsageError } from './terminal.js';

interface VerifyFlags extends CommonFlags {
  readonly repair?: boolean;
  readonly deleteExtra?: boolean;
  readonly stream?: string[];
}

const MAX_EXAMPLES = 10;
const MAX_PATHS = 5;
const COUNTS = ['missing', 'different', 'extra', 'repaired', 'pending'] as const;

function exampleText({ id, kind, paths }: VerifyExample, isRepaired: boolean): string {
  const where = paths.length > 0 ? ` at ${listOf(paths.map(cell), MAX_PATHS)}` : '';
  // Quotes tell the id "1" from the id 1.
  const name = id === null ? '(no id)' : shorten(typeof id === 'string' ? JSON.stringify(id) : cell(id));
  return `  ${kind.padEnd('different'.length)}  ${name}${where}${isRepaired ? ' (repaired)' : ''}`;
}

function verdictText(verdict: StreamVerdict): string {
  const { name, state, rows, examples, problem, notes } = verdict;
  if (state === 'notCompared') return `${cell(name)}: not compared. ${problem}`;
  if (rows === null) return `${cell(name)}: equal. ${notes.join(' ')}`;
  const wrong = verdict.missing! + verdict.different! + verdict.extra!;
  const counts = COUNTS.flatMap((count) =>
    verdict[count] ? `${verdict[count].toLocaleString('en-US')} ${count}` : [],
  );
  return [
    `${cell(name)}: ${wrong > 0 ? 'NOT equal' : verdict.pending ? 'equal so far' : 'equal'}, ${[plural(rows, 'row'), ...counts].join(', ')}`,
    ...examples.slice(0, MAX_EXAMPLES).map((example, index) => exampleText(example, index >= wrong)),
    ...(wrong === 0 && problem !== null ? [`  ${problem}`] : []),
    ...notes.map((note) => `  ${note}`),
  ].join('\n');
}

function nextSteps(streams: readonly StreamVerdict[], { repair, deleteExtra }: VerifyFlags): string[] {
  const differing = streams.filter(({ state }) => state === 'different');
  const wrong = differing.filter(({ rows }) => rows !== 0);
  const keepsExtra = ({ kind, extra }: StreamVerdict): boolean => kind !== 'changes' && extra! > 0 && !deleteExtra;
  return [
    !repair && wrong.some(({ kind }) => kind === 'snapshot') && 'To bring a snapshot up to date, run the job.',
    !repair && wrong.length > 0 && 'To correct the wrong rows, add --repair.',
    differing.length > wrong.length &&
      'A source gave no rows, so its target may have the only copy. Check that its collection exists, and is meant to be empty.',
    wrong.some(keepsExtra) &&
      'Without a change stream, extra rows may be an archive. To delete them, give --repair and --delete-extra.',
    repair &&
      wrong.some(({ missing, different }) => missing! + different! > 0) &&
      'Rows are still wrong after the repair. Look for a trigger or another program that writes to the target.',
    streams.some(({ pending }) => pending! > 0) &&
      'Pending rows have no verdict yet: they wait for a run, or never stop changing. "tidemark status" shows the lag.',
    streams.some(({ state }) => state === 'notCompared') &&
      streams.some(({ state }) => state !== 'notCompared') &&
      'To leave folders out, name the other streams with --stream.',
  ].filter((step) => typeof step === 'string');
}

/** Shows the full pass with its rate, and the later phases by the rows that are left to settle. */
function watcher(progress: Progress): (seen: JobVerifyProgress) => void {
  let current = { stream: '', startedAt: 0 };
  return ({ stream, phase, rows, estimatedTotal, suspects }) => {
    if (stream !== current.stream) current = { stream, startedAt: performance.now() };
    const doing = phase === 'repair' ? 'repairing' : 'looking again at';
    if (phase !== 'compare') return progress.say(`${stream}: ${doing} ${plural(suspects, 'row')}`);
    const elapsedMs = performance.now() - current.startedAt;
    if (elapsedMs > 100) progress.update({ stream, windowIndex: 0, rows, estimatedTotal, elapsedMs });
  };
}

/** Shows the progress, and each stream's verdict as it comes. */
export function verdictHooks(isJson: boolean | undefined): Pick<JobResyncOptions, 'onProgress' | 'onResult'> {
  const progress = new Progress();
  const onResult = (verdict: StreamVerdict): void => {
    progress.end();
    if (verdict.state === 'failed') log(`tidemark: the stream ${cell(verdict.name)} failed: ${verdict.problem}`);
    else if (!isJson) print(verdictText(verdict));
  };
  return { onProgress: watcher(progress), onResult };
}

export function collect(name: string, names: string[] = []): string[] {
  return [...names, name];
}

async function verifyJob(path: string, flags: VerifyFlags): Promise<void> {
  const { repair, deleteExtra, stream, json } = flags;
  if (deleteExtra && !repair)
    throw new UsageError('--delete-extra is part of a repair. Add --repair, or leave it out.');
  const job = await loadJob(path, jobOptions(flags)).catch(blameUsage);
  const result = await job
    .verify({ repair, deleteExtra, stream, signal: interruption, ...verdictHooks(json) })
    .catch(blameUsage)
    .finally(() => job.close());
  const { ok, streams } = result;
  if (json) print(toJson(result));
  else {
    const equal = streams.filter((verdict) => verdict.ok).length;
    const pending = streams.reduce((sum, verdict) => sum + (verdict.pending ?? 0), 0);
    const open = pending > 0 ? ` Pending: ${plural(pending, 'row')}.` : '';
    if (streams.length > 1) print(`Without a wrong row: ${equal} of ${plural(streams.length, 'stream')}.${open}`);
    for (const step of nextSteps(streams, flags)) log(step);
  }
  if (!ok) process.exitCode = 1;
}

export function addVerifyCommand(program: Command): void {
  addCommand(program, 'verify <job>', "compare each row of the job's targets with its source; exit 1 unless all agree")
    .option('--repair', 'write the rows that are wrong')
    .option('--delete-extra', 'with --repair, also delete extra rows where no change stream keeps the target')
    .option('--stream <name>', 'compare only this stream; may be repeated', collect)
    .action(verifyJob);
}

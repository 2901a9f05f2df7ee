import type { Timestamp } from 'mongodb';
import type { FollowResult, JobResult, StreamPlan, StreamResult, Window } from '../index.js';
import type { ChangePlan, Copied, Followed, Planned } from '../jobs/results.js';
import { messageFor } from '../src/support/errors.js';
import { listOf, plural } from '../src/support/text.js';
import { JOB } from '../src/support/wording.js';
import type { CommonFlags } from './common.js';
import { cell, clusterTimeText, log, logsJson, print, toJson } from './terminal.js';

type Outcome = StreamResult | StreamPlan | FollowResult;

function windowText({ lower, upper }: Window): string {
  if (!upper) return lower ? 'no new documents' : 'everything';
  return `${lower ? `${lower.inclusive ? 'from' : 'after'} ${cell(lower.value)} ` : ''}up to ${cell(upper.value)}`;
}

function standingText({ next, mark, copied = 0, changed }: ChangePlan): string {
  switch (next) {
    case 'waitForSource':
      return 'the source does not exist yet, and will be copied whole once it does';
    case 'startNow':
      return 'no first copy: only what changes after the first run has begun';
    case 'beginCopy':
      return 'a first copy of everything, then its changes';
    case 'resumeCopy':
      return `the first copy goes on after about ${plural(copied, 'document')}, then its changes`;
    case 'takeChanges':
      return `stands at ${clusterTimeText(mark!)}, with ${plural(changed, 'changed document')} in the next window`;
  }
}

function planText({ window, partitions, index, pipeline, target, changes }: Planned): string {
  const reading = [
    !changes && windowText(window),
    `${plural(partitions.length, 'partition')}, ${index ? `by the index ${index}` : 'by a collection scan'}`,
    `pipeline ${toJson(pipeline)}`,
  ];
  const lines = [
    changes && standingText(changes),
    ...(partitions.length > 0 ? reading : ['nothing to read']),
    `target ${cell(target.name)} ${target.exists ? 'exists' : 'will be created'}`,
  ];
  return lines.filter(Boolean).join('\n  ');
}

export function countsText(rows: number, deleted: number | undefined): string {
  return `${plural(rows, 'row')}${deleted === undefined ? '' : `, ${deleted.toLocaleString('en-US')} deleted`}`;
}

function copyText({ rows, deleted, windows, mark }: Copied): string {
  const isChangeStream = deleted !== undefined;
  const parts = [
    countsText(rows, deleted),
    windows.length > 1 && `in ${windows.length} windows`,
    mark !== undefined && `(mark ${isChangeStream ? clusterTimeText(mark as Timestamp) : cell(mark)})`,
  ];
  return parts.filter(Boolean).join(' ');
}

function followText({ course, rows, deleted }: Followed): string {
  if (course === 'followed') return countsText(rows, deleted);
  const how = { repeated: 'on its schedule', ranOnce: 'ran once', interrupted: 'interrupted before its end' }[course];
  return `${plural(rows, 'row')} (${how})`;
}

function textOf(facts: Copied | Planned | Followed): string {
  return 'course' in facts ? followText(facts) : 'windows' in facts ? copyText(facts) : planText(facts);
}

export function reportStream(outcome: Outcome, { json, dryRun }: CommonFlags & { readonly dryRun?: boolean }): void {
  if (outcome.ok) {
    if (!json) print(`${cell(outcome.name)}: ${textOf(outcome)}`);
  } else if (!logsJson() || dryRun) {
    // A JSON log has the stream's own event, but a dry run has no events.
    log(`tidemark: the stream ${cell(outcome.name)} failed: ${messageFor(outcome.error, JOB)}`, 'error');
  }
}

function asJson(outcome: Outcome): object {
  if (outcome.ok) return outcome;
  const { code, reason } = outcome.error;
  return { ...outcome, error: { code, reason, message: messageFor(outcome.error, JOB) } };
}

export function reportJob({ ok, streams }: JobResult<Outcome>, { json }: CommonFlags): void {
  if (json) print(toJson({ streams: streams.map(asJson) }));
  if (!ok) process.exitCode = 1;
}

const MAX_NAMES = 3;

/** Logs each remark once, after the streams that it is about. */
export function logByStream<Stream extends { readonly name: string }>(
  streams: readonly Stream[],
  remarksOf: (stream: Stream) => readonly string[],
  prefix: string = '',
): void {
  const names = new Map<string, string[]>();
  for (const stream of streams)
    for (const remark of remarksOf(stream)) names.set(remark, [...(names.get(remark) ?? []), cell(stream.name)]);
  for (const [remark, all] of names) log(`${prefix}${listOf(all, MAX_NAMES)}: ${remark}`);
}

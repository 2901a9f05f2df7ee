import { constants } from 'node:os';
import { BSON, type Timestamp } from 'mongodb';
import stringWidth from 'string-width';
import { ConfigError } from '../index.js';
import type { JobEvent } from '../jobs/monitor/events.js';
import { messageFor } from '../src/support/errors.js';
import { redact, redactLogins } from '../src/support/redact.js';
import { printable } from '../src/support/text.js';
import { JOB, JOB_FILE, shellWord } from '../src/support/wording.js';
import { fit, LiveArea, padding } from './live-area.js';

/** The call itself is wrong: its flags or its job file. */
export class UsageError extends Error {}

/** For an error from the part of a command that only builds objects from the user's input. */
export function blameUsage(cause: unknown): never {
  throw cause instanceof ConfigError ? new UsageError(messageFor(cause, JOB), { cause }) : cause;
}

export function asUsage<Result>(build: () => Result): Result {
  try {
    return build();
  } catch (cause) {
    blameUsage(cause);
  }
}

const interrupter = new AbortController();
export const interruption: AbortSignal = interrupter.signal;
const CLEAN_UP_MS = 3000;
/** A server that has gone silent must not keep a service from ending. */
const FINISH_MS = 50_000;
const SIGNALS = ['SIGINT', 'SIGTERM'] as const;
/** npx passes on a signal that the whole process group has got, so one Ctrl-C arrives twice. */
const ECHO_MS = 200;

let interruptedAt = -Infinity;
let finishing: string | undefined;

/** For a service, whose usual end is a signal. `work` names what it has to finish first. */
export function finishOnInterruption(work: string): void {
  finishing = work;
}

export function watchProcess(): void {
  // A closed pipe means that the reader of the results has seen enough. A job still has to run to its end.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EPIPE') throw error;
    });
  }
  for (const signal of SIGNALS) process.on(signal, interrupt);
  process.on('exit', () => liveArea.hide());
}

function interrupt(signal: (typeof SIGNALS)[number]): void {
  if (performance.now() - interruptedAt < ECHO_MS) return;
  if (interruption.aborted) {
    liveArea.hide();
    // Without a listener the signal ends the process in the usual way. PID 1 of a container ignores it, and exits below.
    process.removeAllListeners(signal).kill(process.pid, signal);
    process.exit(exitCodeOf(signal));
  }
  interruptedAt = performance.now();
  if (finishing !== undefined) {
    setTimeout(() => log(`tidemark: finishing ${finishing}. A second signal ends at once.`), 2 * ECHO_MS).unref();
    setTimeout(() => {
      log(
        `tidemark: gave up on ${finishing} after ${FINISH_MS / 1000} s. No mark has moved past what was written.`,
        'error',
      );
      process.exit(exitCodeOf(signal));
    }, FINISH_MS).unref();
  } else {
    log('tidemark: interrupted. No mark has moved past what was written.', 'warn');
    process.exitCode = exitCodeOf(signal);
    setTimeout(() => process.exit(exitCodeOf(signal)), CLEAN_UP_MS).unref();
  }
  interrupter.abort();
}

function exitCodeOf(signal: NodeJS.Signals): number {
  return 128 + constants.signals[signal];
}

function safeLines(text: string): string {
  return `${text.split('\n').map(printable).join('\n')}\n`;
}

let printsData = false;

/** For a command whose results are the user's own documents, which are shown as they are. */
export function printDataAsItIs(): void {
  printsData = true;
}

let jobFile = JOB_FILE;

/** Puts this path into the commands that remedies name, so that they can be pasted. */
export function nameJobFile(path: string): void {
  jobFile = shellWord(path);
}

function shown(text: string): string {
  return redact(text.replaceAll(JOB_FILE, () => jobFile));
}

/** JSON is redacted a string at a time, so that it stays JSON. */
function redactJson(json: string, hide: (text: string) => string): string {
  return json.replace(/"[^"\\]*(?:\\.[^"\\]*)*"/g, (string) => JSON.stringify(hide(JSON.parse(string))));
}

function redactResult(text: string): string {
  if (printsData) return text;
  try {
    JSON.parse(text);
  } catch {
    return shown(text);
  }
  return redactJson(text, shown);
}

function redactLog(text: string): string {
  return shown(redactLogins(text, process.argv.slice(2)));
}

export const liveArea: LiveArea = new LiveArea(process.stderr);

export function print(text: string): void {
  liveArea.makeRoom();
  process.stdout.write(safeLines(redactResult(text)));
}

/** `timed` is text with the time at the start of each line. */
type LogStyle = 'plain' | 'timed' | 'json';
let logStyle: LogStyle = 'plain';

export function setLogStyle(style: LogStyle): void {
  logStyle = style;
}

export function logsJson(): boolean {
  return logStyle === 'json';
}

export function logJson(event: JobEvent): void {
  process.stderr.write(safeLines(redactJson(JSON.stringify(event), redactLog)));
}

export function log(text: string, level: JobEvent['level'] = 'info'): void {
  const time = new Date();
  if (logsJson())
    return logJson({ time, level, type: 'notice', stream: null, message: text.replace(/^tidemark: /, '') });
  const lines = safeLines(redactLog(text));
  liveArea.makeRoom();
  process.stderr.write(
    logStyle === 'timed'
      ? lines.replace(/.*\n/g, (line) => `${time.toISOString().replace(/\.\d+/, '')} ${line}`)
      : lines,
  );
}

export function hasLiveArea(): boolean {
  return process.stderr.isTTY && process.env.TERM !== 'dumb' && !logsJson();
}

/** Rewrites the terminal's last line. */
export function status(text: string): void {
  if (text === '') liveArea.hide();
  else liveArea.show(({ columns }) => [fit(printable(redact(text)), columns)]);
}

/** Relaxed Extended JSON, in which a long that a double cannot hold stays wrapped. */
export function toJson(value: unknown): string {
  return JSON.stringify(
    BSON.EJSON.serialize({ value }, { relaxed: false, ignoreUndefined: true }).value ?? null,
    (_, part) => {
      const digits = part?.$numberInt ?? part?.$numberLong ?? part?.$numberDouble;
      if (typeof digits === 'string')
        return (part.$numberLong ? Number.isSafeInteger : Number.isFinite)(Number(digits)) ? Number(digits) : part;
      const time = new Date(Number(part?.$date?.$numberLong));
      return Number.isNaN(time.getTime()) ? part : { $date: time.toISOString() };
    },
  );
}

const SCALAR_CLASSES = ['ObjectId', 'Decimal128', 'Int32', 'Double', 'Long'];

export function cell(value: unknown): string {
  if (value === undefined) return '';
  if (value instanceof Date) return value.toJSON() ?? 'invalid date';
  const isScalar = typeof value !== 'object' || SCALAR_CLASSES.includes(Object(value)._bsontype);
  return printable((isScalar ? String(value) : toJson(value)).slice(0, 500));
}

/** A cluster time as people read it. It counts whole seconds. */
export function clusterTimeText({ t: seconds }: Timestamp): string {
  return new Date(seconds * 1000).toISOString().replace('.000', '');
}

const NARROWEST = 12;

/** On a terminal the widest columns are cut, and those that still do not fit are left out. */
export function printTable(header: readonly string[], rows: readonly (readonly unknown[])[]): void {
  const lines = [header, ...rows].map((row) => row.map((value) => redactResult(cell(value))));
  const maxWidth = process.stdout.isTTY ? process.stdout.columns || 80 : Number(process.env.COLUMNS) || Infinity;
  const widths = header.map((_, column) =>
    lines.reduce((widest, line) => Math.max(widest, stringWidth(line[column])), 1),
  );
  const total = (cap: number): number => widths.reduce((sum, width) => sum + Math.min(width, cap) + 2, -2);
  while (widths.length > 1 && total(NARROWEST) > maxWidth) widths.pop();
  let cap = Math.max(...widths);
  while (cap > 1 && total(cap) > maxWidth) cap--;
  const pad = (text: string, width: number): string => text + padding(text, width);
  const cells = (line: string[]): string[] =>
    widths.map((width, column) => pad(fit(line[column], cap), Math.min(width, cap)));
  print(lines.map((line) => cells(line).join('  ').trimEnd()).join('\n'));
  if (widths.length < header.length)
    log(`${header.length - widths.length} more columns do not fit. Use --json to see them.`);
}

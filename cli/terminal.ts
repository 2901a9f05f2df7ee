import { BSON } from 'mongodb';
import stringWidth from 'string-width';
import { ConfigError } from '../index.js';
import { redact, redactLogins } from '../src/support/redact.js';
import { printable } from '../src/support/text.js';

/** The call itself is wrong: its flags or its job file. */
export class UsageError extends Error {}

/** For an error from the part of a command that only builds objects from the user's input. */
export function blameUsage(cause: unknown): never {
  throw cause instanceof ConfigError ? new UsageError(cause.message, { cause }) : cause;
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

let finishesFirst = false;

/** For a service, whose usual end is a signal. */
export function finishOnInterruption(): void {
  finishesFirst = true;
}

export function watchProcess(): void {
  // A closed pipe means that the reader of the results has seen enough. A job still has to run to its end.
  for (const stream of [process.stdout, process.stderr]) {
    stream.on('error', (error: NodeJS.ErrnoException) => {
      if (error.code !== 'EPIPE') throw error;
    });
  }
  for (const [signal, code] of [
    ['SIGINT', 130],
    ['SIGTERM', 143],
  ] as const) {
    // Once, so that a second signal ends the process in the usual way.
    process.once(signal, () => {
      if (finishesFirst) return interrupter.abort();
      log('tidemark: interrupted. No mark has moved past what was written.');
      process.exitCode = code;
      interrupter.abort();
      setTimeout(() => process.exit(code), CLEAN_UP_MS).unref();
    });
  }
}

function safeLines(text: string): string {
  return `${text.split('\n').map(printable).join('\n')}\n`;
}

let printsData = false;

/** For a command whose results are the user's own documents, which are shown as they are. */
export function printDataAsItIs(): void {
  printsData = true;
}

/** JSON is redacted a string at a time, so that it stays JSON. */
function redactResult(text: string): string {
  if (printsData) return text;
  try {
    JSON.parse(text);
  } catch {
    return redact(text);
  }
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"/g, (string) => JSON.stringify(redact(JSON.parse(string))));
}

export function print(text: string): void {
  process.stdout.write(safeLines(redactResult(text)));
}

let hasStatusLine = false;

export function log(text: string): void {
  status('');
  process.stderr.write(safeLines(redact(redactLogins(text, process.argv.slice(2)))));
}

/** Rewrites the terminal's last line. */
export function status(text: string): void {
  if (text !== '' || hasStatusLine)
    process.stderr.write(`\r${fit(printable(redact(text)), (process.stderr.columns || 80) - 1)}\x1b[K`);
  hasStatusLine = text !== '';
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

export function cell(value: unknown): string {
  if (value === undefined) return '';
  if (value instanceof Date) return value.toJSON() ?? 'invalid date';
  const isScalar =
    typeof value !== 'object' ||
    ['ObjectId', 'Decimal128', 'Int32', 'Double', 'Long'].includes(
      (value as { _bsontype: string } | null)?._bsontype ?? '',
    );
  return printable((isScalar ? String(value) : toJson(value)).slice(0, 500));
}

function fit(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let kept = '';
  for (const character of text) {
    if (stringWidth(kept + character) >= width) break;
    kept += character;
  }
  return `${kept}…`;
}

const NARROWEST = 12;

/** On a terminal the widest columns are cut, and those that still do not fit are left out. */
export function printTable(header: readonly string[], rows: readonly (readonly unknown[])[]): void {
  const lines = [header, ...rows].map((row) => row.map((value) => redactResult(cell(value))));
  const room = process.stdout.isTTY ? process.stdout.columns || 80 : Number(process.env.COLUMNS) || Infinity;
  const widths = header.map((_, column) =>
    lines.reduce((widest, line) => Math.max(widest, stringWidth(line[column])), 1),
  );
  const total = (cap: number): number => widths.reduce((sum, width) => sum + Math.min(width, cap) + 2, -2);
  while (widths.length > 1 && total(NARROWEST) > room) widths.pop();
  let cap = Math.max(...widths);
  while (cap > 1 && total(cap) > room) cap--;
  const pad = (text: string, width: number): string => text + ' '.repeat(Math.max(0, width - stringWidth(text)));
  print(
    lines
      .map((line) =>
        widths
          .map((width, column) => pad(fit(line[column], cap), Math.min(width, cap)))
          .join('  ')
          .trimEnd(),
      )
      .join('\n'),
  );
  if (widths.length < header.length)
    log(`${header.length - widths.length} more columns do not fit. Use --json to see them.`);
}

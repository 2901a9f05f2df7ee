import { Option } from 'commander';
import { eventOf, plainFacts, type JobEvent } from '../jobs/monitor/events.js';
import { messageFor, TidemarkError } from '../src/support/errors.js';
import { Log } from '../src/support/logger.js';
import { JOB } from '../src/support/wording.js';
import { hasLiveArea, log, logJson, logsJson, setLogStyle } from './terminal.js';

/** For the commands that may run for long. */
export function logFormatOption(): Option {
  return new Option('--log-format <format>', 'what stderr gets: text, or one JSON event a line')
    .choices(['text', 'json'])
    .default('text');
}

export function startLog(format: 'text' | 'json', follows: boolean = false): void {
  setLogStyle(format === 'json' ? 'json' : follows || !hasLiveArea() ? 'timed' : 'plain');
  // Node would write its warnings past the log. Under --no-warnings it has no listener.
  const printer = process.listeners('warning').find(({ name }) => name === 'onWarning');
  if (printer) process.off('warning', printer).on('warning', (warning) => log(`node: ${String(warning)}`, 'warn'));
}

/** A running job gives a warning to its logger, and at once to `onEvent` too, which knows more of its stream. */
let held: JobEvent | undefined;

function release(): void {
  if (held) logJson(held);
  held = undefined;
}

function logRemark(event: JobEvent): void {
  if (!logsJson()) return log(`tidemark: ${event.type === 'warning' ? 'warning: ' : ''}${event.message}`);
  release();
  held = event;
  queueMicrotask(release);
}

export const logger: Log = new Log((warning) => logRemark(eventOf(warning)), {
  notice: (message) => logRemark({ time: new Date(), level: 'info', type: 'notice', stream: null, message }),
});

/** The `onEvent` of a job. A log in text has its warnings from the logger, and leaves out the other events. */
export function logEvent(event: JobEvent): void {
  if (!logsJson()) return;
  if (held?.message !== event.message) release();
  held = undefined;
  logJson(event);
}

/** For the error that ends the command. */
export function logFailure(error: Error): void {
  const message = messageFor(error, JOB);
  if (!logsJson()) return log(`tidemark: ${message}`);
  const known = [error, error.cause].find((each) => each instanceof TidemarkError);
  const facts = { reason: known?.reason ?? 'general', facts: plainFacts(known?.facts ?? {}) };
  logEvent({ time: new Date(), level: 'error', type: 'failed', stream: null, message, ...facts });
}

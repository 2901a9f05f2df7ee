#!/usr/bin/env node
import { createRequire } from 'node:module';
import { inspect } from 'node:util';
import { Command, CommanderError } from 'commander';
import { TidemarkError } from '../index.js';
import { addCheckCommand } from './check.js';
import { addCompactCommand } from './compact.js';
import { loadDotenv } from './dotenv.js';
import { addHwmCommands } from './hwm.js';
import { addInitCommand } from './init.js';
import { addInspectCommands } from './inspect.js';
import { logFailure, startLog } from './logging.js';
import { addResyncCommand } from './resync.js';
import { addRunCommand } from './run.js';
import { addStatusCommand } from './status.js';
import { blameUsage, interruption, log, nameJobFile, printDataAsItIs, UsageError, watchProcess } from './terminal.js';
import { addVerifyCommand } from './verify.js';
import { addWorkerCommand } from './worker.js';

/** An option that we do not know may be another program's way to pass a password. */
function withoutOptionValue(message: string): string {
  const [, start, value, end] = /^(error: unknown option '(?:--[\w-]*=?|-.))(.*)('[^']*)$/s.exec(message) ?? [];
  return value ? `${start}***${end}` : message;
}

const program = new Command('tidemark')
  .description('Reads what is new in a MongoDB collection, writes it elsewhere and remembers where it stopped.')
  .version(createRequire(import.meta.url)('tidemark/package.json').version)
  .configureOutput({ outputError: (text) => log(withoutOptionValue(text.trimEnd())) })
  .addHelpText(
    'after',
    '\nResults go to stdout, progress and logs to stderr. Exit codes: 0, 1 (failed), 2 (wrong call).',
  )
  .hook('preAction', async (_, command) => {
    const { logFormat, follow, dotenv } = command.opts();
    if (logFormat) startLog(logFormat, follow);
    if (dotenv !== undefined) await loadDotenv(dotenv).catch(blameUsage);
    if (['preview', 'infer'].includes(command.name())) printDataAsItIs();
    const job = command.registeredArguments[0]?.name().startsWith('job') ? command.args[0] : command.opts().job;
    if (job) nameJobFile(job);
  })
  .exitOverride();
addInitCommand(program);
addCheckCommand(program);
addInspectCommands(program);
addRunCommand(program);
addVerifyCommand(program);
addResyncCommand(program);
addCompactCommand(program);
addStatusCommand(program);
addWorkerCommand(program);
addHwmCommands(program);

watchProcess();
// Node's own report would bypass the redaction.
process.on('uncaughtException', (error) => {
  log(inspect(error), 'error');
  process.exit(1);
});
program.parseAsync().catch((error: unknown) => {
  if (error instanceof CommanderError) return void (process.exitCode = error.exitCode === 0 ? 0 : 2);
  if (interruption.aborted) return;
  if (!(error instanceof TidemarkError || error instanceof UsageError)) throw error;
  logFailure(error);
  process.exitCode = error instanceof UsageError ? 2 : 1;
});

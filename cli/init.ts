import { Option, type Command } from 'commander';
import { createJob } from '../jobs/init/create.js';
import type { AddedStream, InitOutcome } from '../jobs/init/outcome.js';
import type { InitRequest } from '../jobs/init/request.js';
import { secretsNote } from '../jobs/init/secrets.js';
import { updateJob } from '../jobs/init/update.js';
import type { InitChoices } from '../src/databases/connector.js';
import { CONNECTORS } from '../src/registry.js';
import { listOf, plural, printable } from '../src/support/text.js';
import { addCommand, type CommonFlags } from './common.js';
import { logger } from './logging.js';
import { blameUsage, hasLiveArea, interruption, print, status } from './terminal.js';

interface InitFlags extends CommonFlags, InitChoices, Pick<InitRequest, 'to' | 'dir' | 'format'> {
  readonly except?: readonly string[];
  readonly update?: boolean;
}

const MAX_NAMED = 8;

function some(names: readonly string[]): string {
  return printable(listOf(names, MAX_NAMED));
}

/** A path as one argument of a shell's command. */
function argument(path: string): string {
  const safe = printable(path.replace(/^-/, './-'));
  return /^[\w./-]+$/.test(safe) ? safe : `'${safe.replaceAll("'", `'\\''`)}'`;
}

function streamLines(streams: readonly AddedStream[]): string[] {
  const lines = [...new Set(streams.map(({ snapshotBecause }) => snapshotBecause))].map((reason) => {
    const names = some(
      streams.filter(({ snapshotBecause }) => snapshotBecause === reason).map(({ collection }) => collection),
    );
    return reason ? `  ${reason}, so each run overwrites: ${names}` : `  Follows the changes of: ${names}`;
  });
  const indexed = streams.filter(({ losesIndexes }) => losesIndexes).map(({ collection }) => collection);
  return [
    ...lines,
    ...(indexed.length > 0
      ? [`  Indexes are not copied unless you set copyIndexes: true. These have some: ${some(indexed)}`]
      : []),
    ...streams.flatMap(({ collection, notes }) => notes.map((note) => `  ${printable(collection)}: ${note}`)),
  ];
}

function report(outcome: InitOutcome, isUpdate: boolean): string {
  const { job, target, streams, fields, variables, install, canFollow, canVerify, hint } = outcome;
  const unfit = (outcome.unfit ?? []).map(({ collection, reason }) => `  ${printable(collection)}: ${reason}.`);
  if (unfit.length > 0) unfit.unshift('Some documents do not fit, and an update cannot mend that:');
  if (isUpdate && streams.length + fields.length === 0) return unfit.join('\n') || `${printable(job)} is up to date.`;
  const count = plural(streams.length, 'stream');
  const heading = isUpdate
    ? `Added ${count} to ${printable(job)}.`
    : `Wrote ${printable(job)} with ${count}${streams.length > 0 ? ', and a schema for each' : ''}.`;
  const check = canVerify
    ? `verify ${argument(job)}${fields.length > 0 ? ' --repair' : ''}`
    : `status ${argument(job)}`;
  return [
    ...(streams.length > 0 || !isUpdate
      ? [heading, ...(target ? [`  Copies to: ${printable(target)}`] : []), ...streamLines(streams)]
      : []),
    ...fields.flatMap(({ schemaFile, paths, secrets, widened }) => [
      ...(paths.length > 0 ? [`Added to ${printable(schemaFile)}: ${some(paths)}`] : []),
      ...(secrets.length > 0 ? [`  ${secretsNote(secrets)}`] : []),
      ...widened.map(({ path, to }) => `Changed in ${printable(schemaFile)}: ${printable(path)} now takes ${to}`),
    ]),
    ...unfit,
    ...(streams.some(({ secrets }) => secrets?.length)
      ? [`To keep secrets out of the copy, uncomment the lines "# fields:" in ${printable(job)} before a run.`]
      : []),
    ...(hint ? [hint] : []),
    ...variables.map(
      (name) => `A URI with a password is not written, so the job names \${${name}}. Set ${name} before a run.`,
    ),
    '',
    isUpdate ? 'Stop the job if it is running. Then:' : 'Next:',
    ...(install.length > 0 ? [`  npm install ${install.join(' ')}`] : []),
    `  npx tidemark run ${argument(job)}${canFollow ? ' --follow' : ''}`,
    `  npx tidemark ${check}`,
  ].join('\n');
}

async function init(collections: string[], flags: InitFlags): Promise<void> {
  const { except = [], update = false, json } = flags;
  const work = update ? updateJob : createJob;
  const outcome = await work({
    ...flags,
    collections,
    except,
    uri: flags.uri || undefined,
    database: flags.database || undefined,
    logger,
    signal: interruption,
    onProgress: (done, total) => hasLiveArea() && status(`Looked at ${done} of ${plural(total, 'collection')}`),
  })
    .catch(blameUsage)
    .finally(() => status(''));
  print(json ? JSON.stringify(outcome) : report(outcome, update));
}

export function addInitCommand(program: Command): void {
  const formats = CONNECTORS.flatMap(({ keys }) => keys.format?.enum ?? []).map(String);
  addCommand(program, 'init [collection...]', 'write job.yml and a schema for each collection, or for those named')
    .option('--to <target>', 'postgresql://…, mongodb://…, s3://bucket/prefix or a folder')
    .option('--dir <folder>', 'where job.yml and schemas/ go', '.')
    .addOption(
      new Option('--format <format>', 'for a folder: plain files, or delta for tables (default: parquet)').choices(
        formats,
      ),
    )
    .addOption(
      new Option('--nested <how>', 'for PostgreSQL: what nested documents become (default: json)').choices([
        'json',
        'columns',
        'tables',
      ]),
    )
    .addOption(
      new Option('--names <style>', 'for PostgreSQL: the names of columns (default: keep)').choices([
        'keep',
        'snake_case',
      ]),
    )
    .option('--schema <name>', 'for PostgreSQL: the schema that gets the tables and the marks')
    .option('--copy-indexes', "for MongoDB: make the source's indexes on the copy")
    .option('--except <collection>', 'leave this one out; may be repeated', (name, names: string[] = []) => [
      ...names,
      name,
    ])
    .option('--update', 'add new collections and fields to the job, widen its numbers, and keep all else')
    .action(init);
}

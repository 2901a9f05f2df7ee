import { ConfigError } from '../../src/support/errors.js';
import { MIB } from '../../src/support/limits.js';
import { printable } from '../../src/support/text.js';
import { STORE_NAME } from '../whole-database.js';
import { holdsSecret, literal, type Destination } from './destination.js';
import { STATE_FOLDER, type NewStream } from './streams.js';

export const SOURCE_VARIABLE = 'MONGODB_URI';
export const TARGET_VARIABLE = 'TARGET_URI';

/** Any text as a YAML value that is read back as that text, also inside { } or [ ]. */
export function scalar(text: string): string {
  return template(literal(text));
}

/** Like `scalar`, for a text whose variables are to be filled. */
function template(text: string): string {
  const isPlain = /^(\.{1,2}\/|[\p{L}_/])([\p{L}\p{N}_./-]|:(?=[/\d]))*$/u.test(text);
  if (isPlain && !/^(null|true|false|yes|no|on|off)$|^\/\//i.test(text)) return text;
  const escaped = printable(JSON.stringify(text)).replace(
    /[\ufeff\ufffe\uffff]/g,
    (sign) => `\\u${sign.charCodeAt(0).toString(16)}`,
  );
  return escaped === `"${text.replaceAll('"', '\\"')}"` ? `'${text.replaceAll("'", "''")}'` : escaped;
}

function uriLine(uri: string, variable: string): string {
  return holdsSecret(uri)
    ? `uri: \${${variable}} # it holds a password, so it comes from the environment`
    : `uri: ${scalar(uri)}`;
}

/** A stream's comments, and its keys with their values, each of which fits on a line. */
export function streamParts(stream: NewStream, destination: Destination): { comments: string[]; keys: string[] } {
  const { name, mark = name, collection, schemaFile, target, snapshotBecause, movedId, notes } = stream;
  const reader = [
    `source: ${scalar(collection)}`,
    `dfSchema: { file: ${scalar(schemaFile)} }`,
    !snapshotBecause && `hwm: { name: ${scalar(mark)} }`,
    movedId && `pipeline: [{ $set: { ${movedId}: $_id } }, { $unset: _id }]`,
  ];
  const writer =
    destination.path !== undefined
      ? [`path: ${template(target)}`, snapshotBecause && 'ifExists: overwrite']
      : [`target: ${scalar(target)}`, snapshotBecause && 'options: { ifExists: overwrite }'];
  const mapping = (pairs: unknown[]): string => `{ ${pairs.filter(Boolean).join(', ')} }`;
  return {
    comments: [
      ...(snapshotBecause ? [`${snapshotBecause}, so each run overwrites the copy with a snapshot.`] : []),
      ...notes,
    ].map((note) => `# ${printable(note)}`),
    keys: [
      ...(name !== (snapshotBecause ? collection : mark) ? [`name: ${scalar(name)}`] : []),
      `reader: ${mapping(reader)}`,
      `writer: ${mapping(writer)}`,
    ],
  };
}

/** Items of a list under `streams`, each after an empty line. */
export function streamsYaml(streams: readonly NewStream[], destination: Destination, indent: string): string {
  const items = streams.map((stream) => {
    const { comments, keys } = streamParts(stream, destination);
    const rules = (stream.secrets ?? []).map((path) => `${scalar(path)}: drop`);
    const lines = [...comments, ...keys.map((key, index) => `${index === 0 ? '-' : ' '} ${key}`)];
    // Not as the last line, where an update would add streams above it.
    if (rules.length > 0) lines.splice(-1, 0, `  # fields: { ${rules.join(', ')} }`);
    return `\n${lines.map((line) => `${indent}${line}\n`).join('')}`;
  });
  return items.join('');
}

function destinationYaml(
  { connector: { server, init, capabilities }, format, choices = {} }: Destination,
  to: string,
): string {
  const options = init?.options ? ['options:', ...init.options(choices).map((line) => `  ${line}`)] : [];
  const writer = server ? ['connection: &target', `  ${uriLine(to, TARGET_VARIABLE)}`] : [`format: ${format}`];
  const storeName = init?.storeName?.(STORE_NAME, choices) ?? STORE_NAME;
  const store = server?.store
    ? `connection: *target\n  ${server.store.key}: ${scalar(storeName)}`
    : `path: ./${STATE_FOLDER}`;
  const policy = [
    'onSchemaChange: evolve # new fields and wider numbers change the copy by themselves',
    capabilities.hasKey &&
      'strategy: { type: changeStream, onHistoryLost: resync } # a stream that was stopped for too long mends its copy',
    init?.interval && `strategy: { type: changeStream, intervalMs: ${init.interval.ms} } # ${init.interval.comment}`,
    'every: 1h # under --follow, for a stream that follows no changes, such as that of a view',
    capabilities.canVerify &&
      '# verify: { every: 1d, repair: true } # under --follow, compares every row with its source',
  ];
  return `# Settings for every stream that does not have its own.
defaults:
  ${policy.filter(Boolean).join('\n  ')}
  writer:
    ${[...writer, ...options].join('\n    ')}

# Where each stream keeps its mark, the place that its next run goes on from.
store:
  ${store}`;
}

function wholeDatabaseYaml(except: readonly string[], { path }: Destination): string {
  return `# To leave a collection out, remove its stream and list it under except.
wholeDatabase:
  onNewCollection: add # a new collection gets a stream by itself; warn would only name it${path === undefined ? '' : `\n  folder: ${template(path)}`}
  except: [${except.map(scalar).join(', ')}]`;
}

export interface NewJob {
  readonly uri: string;
  readonly database: string | undefined;
  readonly to: string;
  readonly destination: Destination;
  /** Undefined unless the job is for the whole database. */
  readonly except: readonly string[] | undefined;
  readonly streams: readonly NewStream[];
}

export function jobYaml({ uri, database, to, destination, except, streams }: NewJob): string {
  const misfits = destination.connector.capabilities.storesDocuments
    ? 'is copied as it is'
    : 'is kept whole in the column _rescued';
  const sections = [
    `# Written by "tidemark init", and yours to edit. "tidemark init --update" writes new collections and fields into it.`,
    `# The database to copy.\nconnection:\n  ${uriLine(uri, SOURCE_VARIABLE)}${database ? `\n  database: ${scalar(database)}` : ''}`,
    destinationYaml(destination, to),
    except && wholeDatabaseYaml(except, destination),
    `# A stream with hwm copies its collection once, and then every insert, update and delete.
# A document that does not fit its schema ${misfits}, with a warning.
streams:${streamsYaml(streams, destination, '  ') || ' []\n'}`,
  ];
  return sections.filter(Boolean).join('\n\n');
}

export function checkJobSize(text: string): string {
  if (Buffer.byteLength(text) <= MIB) return text;
  throw new ConfigError(
    'The job would be larger than 1 MiB. Make several, each with some of the collections and its own --dir.',
  );
}

import type { Connector, StreamWriter } from '../src/databases/connector.js';
import { connectorOfFormat } from '../src/registry.js';
import { schemeOf } from '../src/support/files.js';
import { quote } from '../src/support/text.js';
import { checkChangeRules } from '../src/targets/change-rules.js';
import { idFieldsOf } from '../src/targets/options.js';
import type { Hooks, JobContext } from './context.js';
import { keysBeside } from './defaults.js';
import { writerUsage, type WriterSection } from './job-schema.js';
import type { Places } from './places.js';

export type { StreamWriter };

/** A writer with a server is chosen by its connection's URI, and any other by its format. */
export function connectorOf(section: WriterSection, { file, connections }: JobContext): Connector {
  const given = Object.keys(section) as (keyof WriterSection)[];
  const allowed = keysBeside(section);
  const misplaced = given.find((key) => !allowed?.includes(key));
  if (!allowed || misplaced)
    throw file.places.refusal(section, misplaced, `a writer has either ${writerUsage()}. Give one of them.`);
  return allowed.includes('connection')
    ? connections.open(section.connection).connector
    : connectorOfFormat(section.format);
}

export function writerOf(
  section: WriterSection,
  context: JobContext,
  { signal }: Hooks,
  repeats: boolean = false,
): StreamWriter {
  const { file, connections } = context;
  const connector = connectorOf(section, context);
  const connection = connector.server && connections.get(section.connection);
  const { path } = section;
  const resolved = path && schemeOf(path) === undefined ? { ...section, path: file.pathOf(path) } : section;
  const refresh = repeats &&
    connector.refreshOptions && { options: { ...connector.refreshOptions, ...section.options } };
  return file.places.check(
    section,
    () => connector.writer({ ...resolved, ...refresh }, connection, signal),
    connector.targetKey,
  );
}

/**
 * Where a writer writes. `server` is identical for writers on one connection, or with one kind of storage, endpoint and
 * format. `key` is the one that names the target.
 */
export function placeOf(
  section: WriterSection,
  context: JobContext,
): { server: unknown; key: keyof WriterSection; appliesDeletes: boolean } {
  const { server, targetKey } = connectorOf(section, context);
  const { connection, path = '', s3, format, options = section } = section;
  return {
    server: server ? context.connections.get(connection) : [schemeOf(path)?.toLowerCase(), s3?.endpoint, format].join(),
    key: targetKey,
    appliesDeletes: options.onDelete !== 'ignore',
  };
}

/** Finds the options that do not suit the stream's strategy, which the writer would learn only from its first frame. */
export function checkWriterSuits(section: WriterSection, followsChanges: boolean, places: Places): void {
  const { target, path, options } = section;
  const rules = options ?? section;
  if (followsChanges && options) {
    places.check(options, () => checkChangeRules({ ...options, idFields: idFieldsOf(options) }, 'This writer'));
  } else if (!followsChanges && rules.onDelete !== undefined) {
    const warning = `onDelete does nothing for ${quote(target ?? path!)}, since only the strategy changeStream sees deletes.`;
    places.warnAbout(rules, 'onDelete', warning, 'optionIgnored');
  }
}

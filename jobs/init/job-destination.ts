import { basename } from 'node:path';
import type { InitChoices } from '../../src/databases/connector.js';
import { readingOf } from '../../src/reader/db-reader.js';
import { connectorOfFormat } from '../../src/registry.js';
import { t } from '../../src/schema/t.js';
import { ConfigError } from '../../src/support/errors.js';
import type { Fields } from '../../src/support/objects.js';
import type { JobContext } from '../context.js';
import { connectorOf } from '../destinations.js';
import type { StreamSection } from '../job-schema.js';
import { readerOf, schemaFileOf } from '../readers.js';
import { choicesFor, FLAGS, givenIn } from './choices.js';
import { destinationOf, type Destination } from './destination.js';
import { JobText } from './edit-job.js';
import { namesIn } from './files.js';
import type { InitRequest } from './request.js';
import { nextTarget, SCHEMA_FOLDER, type Taken } from './streams.js';

/** Throws unless `--to` and `--format`, if they are given again, agree with the job. */
export function checkSameTarget(request: InitRequest, { file }: JobContext): void {
  const { to, format } = request;
  const writer = file.root.defaults?.writer;
  const isOther =
    to !== undefined &&
    (destinationOf(to, request).path !== undefined ? !writer?.format : writer?.connection?.uri?.trim() !== to.trim());
  if (isOther || (format && format !== writer?.format))
    throw new ConfigError(
      '--update keeps the target that the job has under defaults. Leave out --to and --format, and edit the job to change it.',
    );
}

/** Throws unless the other flags, if they are given again, agree with the job. */
export function checkSameChoices(request: InitRequest, context: JobContext): void {
  if (givenIn(request).length === 0) return;
  const { connector, choices: own } = destinationIn(context, request);
  const given = choicesFor(connector, request);
  const inEffect = { ...connector.init?.choices, ...own };
  const targets = context.file.root.streams.flatMap(({ writer }) => writer.target ?? []);
  const place = (choices: InitChoices): string => nextTarget(connector, targets, [], choices)('?');
  const other = givenIn(given).find((key) =>
    key === 'schema' ? place(given) !== place({}) : given[key] !== inEffect[key],
  );
  if (other === undefined) return;
  const where = other === 'schema' ? 'the target of each stream' : `${other} under defaults.writer.options`;
  throw new ConfigError(
    `--update gives new streams the job's own settings, and ${FLAGS[other]} differs from them. Leave it out, and edit ${where} to change that.`,
  );
}

/** Where new streams write: where the job's `defaults` say, beside its other streams. */
export function destinationIn({ file, connections }: JobContext, request?: InitRequest): Destination {
  const { connection, format, options } = file.root.defaults?.writer ?? {};
  if (connection)
    return { connector: connections.open(connection).connector, choices: options as InitChoices | undefined };
  if (!format)
    throw file.places.refusal(
      file.root,
      'defaults',
      'the job does not say where a new stream writes. Give defaults.writer a connection or a format.',
    );
  if (request?.to !== undefined) return destinationOf(request.to, { ...request, format });
  const [path, other] = new JobText(file.written).folders;
  if (path === undefined || other !== undefined)
    throw new ConfigError(
      `The job's streams do not share one folder. Name the one for new streams with ${request ? '--to' : 'wholeDatabase.folder'}.`,
    );
  return { connector: connectorOfFormat(format), path, format };
}

/** The default pipeline, which a new stream's sample must go through as its documents will. */
export function defaultStages(context: JobContext): readonly Fields[] {
  const { connection, pipeline } = context.file.root.defaults?.reader ?? {};
  if (pipeline === undefined) return [];
  const section = { source: 'any', dfSchema: '', connection, pipeline };
  return readingOf(readerOf(section, t.struct({ _id: t.any() }), context, {})).query.stages ?? [];
}

/** A schema file that no stream names any more is taken too, since it may hold the user's edits. */
export async function takenIn(
  context: JobContext,
  { connector }: Destination,
  streams: readonly StreamSection[],
): Promise<Taken> {
  const { file } = context;
  const { store } = file.root;
  const schemaFiles = [
    ...(await namesIn(file.pathOf(SCHEMA_FOLDER))),
    ...streams.flatMap(({ reader }) => schemaFileOf(reader) ?? []),
  ];
  const { server, targetKey } = connector;
  // Folders of all formats share one set of names.
  const writers = streams
    .map(({ writer }) => writer)
    .filter((writer) => connectorOf(writer, context).server === server);
  const marks = server ? server.store && store?.[server.store.key] : store?.path;
  return {
    names: streams.flatMap(({ name, reader: { hwm, source } }) => [
      name ?? hwm?.name ?? source,
      ...(hwm ? [hwm.name] : []),
    ]),
    schemaFiles: schemaFiles.map((path) => basename(path).replace(/\.json$/i, '')),
    targets: writers.map((writer) => writer[targetKey]!),
    stores: marks === undefined ? [] : [marks],
  };
}

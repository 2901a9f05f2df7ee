import { basename } from 'node:path';
import { connectorOfFormat } from '../../src/registry.js';
import { ConfigError } from '../../src/support/errors.js';
import type { JobContext } from '../context.js';
import { connectorOf } from '../destinations.js';
import { schemaFileOf } from '../readers.js';
import { destinationOf, type Destination } from './destination.js';
import { namesIn } from './files.js';
import type { InitRequest } from './request.js';
import { SCHEMA_FOLDER, type Taken } from './streams.js';

/** Throws unless `--to` and `--format`, if they are given again, agree with the job. */
export function checkSameTarget({ to, format, dir }: InitRequest, { file }: JobContext): void {
  const writer = file.root.defaults?.writer;
  const isOther =
    to !== undefined &&
    (destinationOf(to, format, dir).path !== undefined
      ? !writer?.format
      : writer?.connection?.uri?.trim() !== to.trim());
  if (isOther || (format && format !== writer?.format))
    throw new ConfigError(
      '--update keeps the target that the job has under defaults. Leave out --to and --format, and edit the job to change it.',
    );
}

/** Where new streams write: where the job's `defaults` say, beside its other streams. `paths` are theirs, as written. */
export function destinationIn(
  { file, connections }: JobContext,
  paths: readonly (string | undefined)[],
  { to, dir }: InitRequest,
): Destination {
  const { connection, format } = file.root.defaults?.writer ?? {};
  if (connection) return { connector: connections.open(connection).connector };
  if (!format)
    throw file.places.refusal(
      file.root,
      'defaults',
      'the job does not say where a new stream writes. Give defaults.writer a connection or a format.',
    );
  if (to !== undefined) return destinationOf(to, format, dir);
  const [path, other] = new Set(
    paths.flatMap((each) => (each === undefined ? [] : (/^(.*)[/\\][^/\\]+[/\\]*$/s.exec(each)?.[1] ?? '.'))),
  );
  if (path === undefined || other !== undefined)
    throw new ConfigError("The job's streams do not share one folder. Name the one for new streams with --to.");
  return { connector: connectorOfFormat(format), path, format };
}

/** A schema file that no stream names any more is taken too, since it may hold the user's edits. */
export async function takenIn(context: JobContext, { connector }: Destination): Promise<Taken> {
  const { file } = context;
  const { streams, store } = file.root;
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

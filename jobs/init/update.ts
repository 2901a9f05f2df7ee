import { join } from 'node:path';
import { ConfigError } from '../../src/support/errors.js';
import { MIB } from '../../src/support/limits.js';
import { withoutUndefined } from '../../src/support/objects.js';
import { printable } from '../../src/support/text.js';
import { Connections } from '../connections.js';
import type { JobContext } from '../context.js';
import { connectorOf } from '../destinations.js';
import { JobFile, type Variables } from '../job-file.js';
import { storeOf } from '../stores.js';
import { streamsOf } from '../streams.js';
import { readTextFile } from '../text-file.js';
import { accountedFor, isAtHome, listed } from '../whole-database.js';
import { JobText } from './edit-job.js';
import { exists, writeFiles } from './files.js';
import { checkSameTarget, destinationIn, takenIn } from './job-destination.js';
import { checkJobSize, SOURCE_VARIABLE, TARGET_VARIABLE } from './job-yaml.js';
import { growSchemas } from './new-fields.js';
import { added, type InitOutcome } from './outcome.js';
import { collectionsOf, isAskedFor, type InitRequest } from './request.js';
import { schemaFilesOf } from './schema-files.js';
import { JOB_FILE, nameStreams, type NewStream } from './streams.js';
import { planCollections, type Sampler } from './collection-plan.js';
import { refuseSourceAsTarget, warnOfExisting } from './target-checks.js';

/** Adds new collections to a job and grows its schemas. All else stays as it is. */
export async function updateJob(request: InitRequest): Promise<InitOutcome> {
  const { dir, uri, database, to, logger } = request;
  const job = join(dir, JOB_FILE);
  if (!(await exists(job)))
    throw new ConfigError(
      `There is no ${printable(job)} to update. Name its folder with --dir, or leave out --update.`,
    );
  const before = await readTextFile(job, MIB);
  const variables = withoutUndefined({ [SOURCE_VARIABLE]: uri, [TARGET_VARIABLE]: to }) as Variables;
  const file = new JobFile(job, before, variables);
  const context = { file, connections: new Connections(file, { uri, database, logger }) };
  try {
    const streams = await streamsOf(context, storeOf(context));
    checkSameTarget(request, context);
    const mongo = context.connections.source(file.root.defaults?.reader ?? {});
    const sampler = { ...request, mongo };
    const text = new JobText(before);
    const fresh = await addStreams(sampler, context, text);
    const { files: grown, unfit } = await growSchemas(sampler, context, streams);
    const after = checkJobSize(String(text));
    new JobFile(job, after, variables);
    request.signal?.throwIfAborted();
    await writeFiles([
      ...schemaFilesOf(fresh, dir),
      ...grown,
      ...(after === before ? [] : [{ path: job, text: after, before }]),
    ]);
    return {
      job,
      streams: fresh.map(added),
      fields: grown.map(({ schemaFile, paths, widened }) => ({ schemaFile, paths, widened })),
      unfit,
      variables: [],
      install: [],
      canFollow:
        streams.some(({ kind }) => kind === 'changes') || fresh.some(({ snapshotBecause }) => !snapshotBecause),
      canVerify: file.root.streams.some(({ writer }) => connectorOf(writer, context).capabilities.canVerify),
    };
  } finally {
    await context.connections.close();
  }
}

async function addStreams(request: Sampler, context: JobContext, text: JobText): Promise<NewStream[]> {
  const { mongo, collections: named, except, logger } = request;
  const all = await collectionsOf(mongo, request);
  const { root } = context.file;
  const read = new Set(
    root.streams.filter(({ reader }) => isAtHome(root, reader.connection)).map(({ reader }) => reader.source),
  );
  const gone = [...read].filter((name) => !all.some((each) => each.name === name));
  if (gone.length > 0)
    logger.warn(`The database no longer has ${listed(gone)}. Remove a stream that you do not need.`, 'sourceMissing', {
      collections: gone,
    });

  const known = accountedFor(root);
  const unknown = root.wholeDatabase ? all.filter(({ name }) => !known.has(name)) : [];
  const chosen = (named.length > 0 ? all.filter(({ name }) => !read.has(name)) : unknown).filter(({ name }) =>
    isAskedFor(name, request),
  );
  const leftOut = unknown.map(({ name }) => name).filter((name) => except.includes(name));
  if (leftOut.length > 0 && !text.addExceptions(leftOut))
    logger.warn(`List ${listed(leftOut)} under wholeDatabase.except, or each run will warn.`, 'exceptionsNotAdded', {
      collections: leftOut,
    });
  if (chosen.length === 0) return [];

  const destination = destinationIn(context, text.paths, request);
  const { connector } = destination;
  const target = connector.server && context.connections.get(root.defaults!.writer!.connection);
  if (target) await refuseSourceAsTarget(mongo, all, connector, target);
  const plans = await planCollections(request, chosen, connector);
  const streams = await nameStreams(plans, destination, request.dir, await takenIn(context, destination));
  if (target) await warnOfExisting(connector, target, streams, logger);
  text.addStreams(streams, destination);
  return streams;
}

import { withLearned } from '../../src/schema/learned.js';
import type { JobContext } from '../context.js';
import type { JobStreams } from '../job-streams.js';
import { accountedFor, isAtHome, listed } from '../whole-database.js';
import { planCollections, type Sampler } from './collection-plan.js';
import type { JobText } from './edit-job.js';
import { defaultStages, destinationIn, takenIn } from './job-destination.js';
import { collectionsOf, isAskedFor } from './request.js';
import { nameStreams, type NewStream } from './streams.js';
import { refuseSourceAsTarget, warnOfExisting } from './target-checks.js';

/** Writes into the job's text the streams that it has added by itself, and one for each collection that has none. */
export async function addStreams(
  request: Sampler,
  context: JobContext,
  streams: JobStreams,
  text: JobText,
): Promise<NewStream[]> {
  const { mongo, collections: named, except, logger } = request;
  const all = await collectionsOf(mongo, request);
  await streams.refresh();
  const { root } = context.file;
  const read = new Set(
    streams.sections.filter(({ reader }) => isAtHome(root, reader.connection)).map(({ reader }) => reader.source),
  );
  const gone = [...read].filter((name) => !all.some((each) => each.name === name));
  if (gone.length > 0)
    logger.warn(`The database no longer has ${listed(gone)}. Remove a stream that you do not need.`, 'sourceMissing', {
      collections: gone,
    });

  const known = accountedFor(root);
  const unknown = root.wholeDatabase ? all.filter(({ name }) => !known.has(name)) : [];
  const chosen = (named.length > 0 ? all : unknown).filter(({ name }) => !read.has(name) && isAskedFor(name, request));
  const leftOut = unknown.map(({ name }) => name).filter((name) => except.includes(name));
  if (leftOut.length > 0 && !text.addExceptions(leftOut))
    logger.warn(`List ${listed(leftOut)} under wholeDatabase.except, or each run will warn.`, 'exceptionsNotAdded', {
      collections: leftOut,
    });
  const recorded: NewStream[] = [];
  for (const [{ record }, plan] of streams.added) {
    if (isAskedFor(plan.collection, request))
      recorded.push({ ...plan, schema: withLearned(plan.schema, (await record.read()).learned) });
  }
  if (chosen.length + recorded.length === 0) return [];

  const destination = destinationIn(context, request);
  const { connector } = destination;
  const target = connector.server && context.connections.get(root.defaults!.writer!.connection);
  if (target) await refuseSourceAsTarget(mongo, all, connector, target);
  const plans = await planCollections(request, chosen, connector, defaultStages(context));
  const taken = await takenIn(context, destination, streams.sections);
  const withNames = await nameStreams([...recorded, ...plans], destination, request.dir, taken);
  const fresh = withNames.slice(recorded.length);
  if (target) await warnOfExisting(connector, target, fresh, logger);
  // A stream that is running needs only a file for its schema.
  const written = [...recorded.map((plan, index) => ({ ...plan, schemaFile: withNames[index].schemaFile })), ...fresh];
  text.addStreams(written, destination);
  return written;
}

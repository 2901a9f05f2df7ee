import { join } from 'node:path';
import { MongoDB } from '../../src/databases/mongodb.js';
import { Postgres } from '../../src/databases/postgres.js';
import { isPostgresUri } from '../../src/postgres/uri.js';
import { ConfigError } from '../../src/support/errors.js';
import { checkLocalPath } from '../../src/support/files.js';
import type { Log } from '../../src/support/logger.js';
import { NO_SOURCE } from '../connections.js';
import { collectionsOf } from './collections.js';
import { destinationOf, holdsSecret, type Destination } from './destination.js';
import { exists, inTheWay, writeFiles } from './files.js';
import { checkJobSize, jobYaml, SOURCE_VARIABLE, TARGET_VARIABLE } from './job-yaml.js';
import { added, type InitOutcome, type InitRequest } from './outcome.js';
import { schemaText } from './schema-text.js';
import { JOB_FILE, nameStreams } from './streams.js';
import { planCollections } from './collection-plan.js';
import { missingPackages, refuseSourceAsTarget, warnOfExisting } from './target-checks.js';

function databaseAt(uri: string, { kind }: Destination, logger: Log): MongoDB | Postgres | undefined {
  if (kind === 'folder') return undefined;
  return kind === 'table' ? new Postgres({ uri, logger }) : new MongoDB({ uri, logger });
}

/** Writes a job and its schemas, or nothing. */
export async function createJob(request: InitRequest): Promise<InitOutcome> {
  const {
    collections: named,
    except,
    to,
    format,
    dir,
    uri = process.env.MONGODB_URI,
    database,
    logger,
    signal,
  } = request;
  if (to === undefined)
    throw new ConfigError('init needs a target. Pass --to with postgresql://…, mongodb://…, s3://… or a folder.');
  if (!uri) throw new ConfigError('No server is named. Pass --uri mongodb://localhost:27017/shop, or set MONGODB_URI.');
  if (isPostgresUri(uri)) throw new ConfigError(`${NO_SOURCE} Pass a mongodb:// URI, and give this one to --to.`);
  checkLocalPath(dir);
  const destination = destinationOf(to, format, dir);
  const job = join(dir, JOB_FILE);
  if (await exists(job)) throw inTheWay(job);

  const mongo = new MongoDB({ uri, database, logger });
  const install = missingPackages(destination);
  const target = install.length > 0 ? undefined : databaseAt(to, destination, logger);
  try {
    const all = await collectionsOf(mongo, named, except);
    if (target instanceof MongoDB) await refuseSourceAsTarget(mongo, all, target);
    const wanted = all.filter(({ name }) => (named.length === 0 || named.includes(name)) && !except.includes(name));
    const chosen = new Set(wanted);
    if (chosen.size === 0) throw new ConfigError('No collection is left to copy. Leave fewer out.');
    const surveys = await planCollections({ ...request, mongo, signal }, [...chosen], destination);
    const streams = await nameStreams(surveys, destination, dir, { names: [], schemaFiles: [], targets: [] });
    if (target) await warnOfExisting(target, streams, logger);

    const leftOut = named.length > 0 ? undefined : all.filter((each) => !chosen.has(each)).map(({ name }) => name);
    const text = checkJobSize(
      jobYaml({ uri: uri.trim(), database, to: to.trim(), destination, except: leftOut, streams }),
    );
    signal?.throwIfAborted();
    await writeFiles([
      ...streams.map(({ schemaFile, schema }) => ({ path: join(dir, schemaFile), text: schemaText(schema) })),
      { path: job, text },
    ]);
    const variables = [
      ...(holdsSecret(uri) ? [SOURCE_VARIABLE] : []),
      ...(destination.kind !== 'folder' && holdsSecret(to) ? [TARGET_VARIABLE] : []),
    ];
    const canVerify = destination.kind !== 'folder';
    return {
      job,
      streams: streams.map((stream) => added(stream, destination)),
      fields: [],
      variables,
      install,
      canFollow: streams.some(({ obstacle }) => obstacle === undefined),
      canVerify,
    };
  } finally {
    await Promise.all([mongo.close(), target?.close()]);
  }
}

import { join } from 'node:path';
import { MongoDB } from '../../src/databases/mongodb.js';
import { notASource } from '../../src/registry.js';
import { ConfigError } from '../../src/support/errors.js';
import { absolutePath, checkLocalPath, schemeOf } from '../../src/support/files.js';
import { redact } from '../../src/support/redact.js';
import { isInternal } from '../whole-database.js';
import { destinationOf, holdsSecret } from './destination.js';
import { exists, fileExists, writeFiles } from './files.js';
import { checkJobSize, jobYaml, SOURCE_VARIABLE, TARGET_VARIABLE } from './job-yaml.js';
import { added, type InitOutcome } from './outcome.js';
import { collectionsOf, isAskedFor, type InitRequest } from './request.js';
import { schemaFilesOf } from './schema-files.js';
import { JOB_FILE, nameStreams } from './streams.js';
import { planCollections } from './collection-plan.js';
import { missingPackages, refuseSourceAsTarget, warnOfExisting } from './target-checks.js';

/** Writes a job and its schemas, or nothing. */
export async function createJob(request: InitRequest): Promise<InitOutcome> {
  const { collections: named, to, dir, database, logger, signal } = request;
  const { uri = process.env.MONGODB_URI } = request;
  if (to === undefined)
    throw new ConfigError('init needs a target. Pass --to with postgresql://…, mongodb://…, s3://… or a folder.');
  if (!uri) throw new ConfigError('No server is named. Pass --uri mongodb://localhost:27017/shop, or set MONGODB_URI.');
  if (notASource(uri)) throw new ConfigError(`${notASource(uri)} Pass a mongodb:// URI, and give this one to --to.`);
  checkLocalPath(dir);
  const destination = destinationOf(to, request);
  const { connector } = destination;
  const job = join(dir, JOB_FILE);
  if (await exists(job)) throw fileExists(job);

  const mongo = new MongoDB({ uri, database, logger });
  const install = missingPackages(destination);
  const target = install.length > 0 ? undefined : connector.server?.connect({ uri: to }, logger);
  try {
    const all = await collectionsOf(mongo, request);
    if (target) await refuseSourceAsTarget(mongo, all, connector, target);
    const wanted = all.filter(({ name }) => isAskedFor(name, request));
    if (wanted.length === 0 && named.length > 0)
      throw new ConfigError('No collection is left to copy. Leave fewer out.');
    if (wanted.length === 0 && request.schema !== undefined)
      throw new ConfigError(
        "--schema needs a collection to copy, since the job knows its schema by its streams' tables. Create one first.",
      );
    const plans = await planCollections({ ...request, mongo }, wanted, connector);
    const streams = await nameStreams(plans, destination, dir);
    if (target) await warnOfExisting(connector, target, streams, logger);

    const leftOut =
      named.length > 0 ? undefined : [...new Set(request.except)].filter((name) => !isInternal(name)).sort();
    const text = checkJobSize(
      jobYaml({ uri: uri.trim(), database, to: to.trim(), destination, except: leftOut, streams }),
    );
    signal?.throwIfAborted();
    await writeFiles([...schemaFilesOf(streams, dir), { path: job, text }]);
    const variables = [
      ...(holdsSecret(uri) ? [SOURCE_VARIABLE] : []),
      ...(connector.server && holdsSecret(to) ? [TARGET_VARIABLE] : []),
    ];
    const canFollow = streams.length === 0 || streams.some(({ snapshotBecause }) => snapshotBecause === undefined);
    return {
      job,
      target: connector.server || schemeOf(to) ? redact(to.trim()).replace(/(?<=\/\/).*@|\?.*/g, '') : absolutePath(to),
      streams: streams.map((stream) => added(stream, request)),
      fields: [],
      variables,
      install,
      canFollow,
      canVerify: connector.capabilities.canVerify,
      hint: canFollow ? connector.init?.hint : undefined,
    };
  } finally {
    await Promise.all([mongo.close(), target?.close()]);
  }
}

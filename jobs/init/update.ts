import { join } from 'node:path';
import type { InitChoices } from '../../src/databases/connector.js';
import { ConfigError } from '../../src/support/errors.js';
import { MIB } from '../../src/support/limits.js';
import { withoutUndefined } from '../../src/support/objects.js';
import { printable } from '../../src/support/text.js';
import { Connections } from '../connections.js';
import { connectorOf } from '../destinations.js';
import { JobFile, type Variables } from '../job-file.js';
import { JobStreams } from '../job-streams.js';
import { storeOf } from '../stores.js';
import { readTextFile } from '../text-file.js';
import { JobText } from './edit-job.js';
import { exists, writeFiles } from './files.js';
import { checkSameChoices, checkSameTarget } from './job-destination.js';
import { checkJobSize, SOURCE_VARIABLE, TARGET_VARIABLE } from './job-yaml.js';
import { growSchemas } from './new-fields.js';
import { addStreams } from './new-streams.js';
import { added, type InitOutcome } from './outcome.js';
import type { InitRequest } from './request.js';
import { schemaFilesOf } from './schema-files.js';
import { looksSecret } from './secrets.js';
import { JOB_FILE } from './streams.js';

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
    const jobStreams = await JobStreams.of(context, storeOf(context));
    const streams = [...jobStreams.all];
    checkSameTarget(request, context);
    checkSameChoices(request, context);
    const mongo = context.connections.source(file.root.defaults?.reader ?? {});
    const sampler = { ...request, mongo };
    const text = new JobText(before);
    const fresh = await addStreams(sampler, context, jobStreams, text);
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
      streams: fresh.map((stream) => added(stream, file.root.defaults?.writer?.options as InitChoices | undefined)),
      fields: grown.map(({ schemaFile, paths, widened }) => ({
        schemaFile,
        paths,
        widened,
        secrets: paths.filter(looksSecret),
      })),
      unfit,
      variables: [],
      install: [],
      canFollow:
        streams.some(({ kind }) => kind === 'changes') || fresh.some(({ snapshotBecause }) => !snapshotBecause),
      canVerify: jobStreams.sections.some(({ writer }) => connectorOf(writer, context).capabilities.canVerify),
    };
  } finally {
    await context.connections.close();
  }
}

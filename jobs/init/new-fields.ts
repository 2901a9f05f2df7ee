import type { RawDocuments } from '../../src/bson/documents.js';
import type { RecordFields } from '../../hwm-store/stream-record.js';
import { SchemaLearner } from '../../src/batch/schema-learner.js';
import type { Connector } from '../../src/databases/connector.js';
import { Source } from '../../src/mongodb/source.js';
import { pipelineOf } from '../../src/mongodb/stages.js';
import { isJsonSchema } from '../../src/schema/json-schema/parse.js';
import { changesBetween, learnedField, packLearned, typeAt, withLearned } from '../../src/schema/learned.js';
import { parseSchema } from '../../src/schema/parse-schema.js';
import { Schema } from '../../src/schema/schema.js';
import { ConfigError, messageFor, TidemarkError } from '../../src/support/errors.js';
import { parseEditedJson, withoutComments, withoutFence } from '../../src/support/json.js';
import { printable, quote } from '../../src/support/text.js';
import { JOB } from '../../src/support/wording.js';
import type { JobContext } from '../context.js';
import { connectorOf } from '../destinations.js';
import { schemaFileOf } from '../readers.js';
import type { Pipeline, Stream } from '../stream.js';
import { readSchemaFile } from '../text-file.js';
import { listed } from '../whole-database.js';
import { isAskedFor } from './request.js';
import { grownText } from './schema-files.js';
import type { PlannedFile } from './files.js';
import { fieldsFor, sample, sampledFields, typeIn, type Sample } from './schemas.js';
import type { InitOutcome } from './outcome.js';
import { eachCollection, type Sampler } from './collection-plan.js';

export type GrownSchema = PlannedFile & Omit<InitOutcome['fields'][number], 'secrets'>;

/** With the fields that a sample has and the schema lacks, at any depth. */
function withSampled(schema: Schema, sampled: Sample, connector: Connector): Schema {
  const nested = changesBetween(schema, new Schema(sampledFields(connector, sampled)))
    .filter(({ kind, names }) => kind === 'added' && names.length > 1)
    .map(({ names, to }) => learnedField(names, typeIn(connector, to), true));
  const top = fieldsFor(connector, sampled, schema.fields).fields.map(({ name, type }) =>
    learnedField([name], type, true),
  );
  return withLearned(schema, [...top, ...nested]);
}

/** An update can do without the record, and so does not need the store to be up. */
async function recordOf({ logger }: Sampler, stream: Stream): Promise<RecordFields> {
  try {
    return await stream.record.read();
  } catch (error) {
    if (!(error instanceof TidemarkError)) throw error;
    const message = `The store could not be read, so the schema of ${quote(stream.name)} is updated from a sample alone. ${messageFor(error, JOB)}`;
    logger.warn(message, 'recordNotRead', { stream: stream.name });
    return {};
  }
}

/** The schema that a stream needs now, and why some of its documents do not fit even that. */
async function neededSchema(
  source: Source,
  {
    reading: {
      declared,
      query,
      options: { mask },
    },
    target,
  }: Pipeline,
  record: RecordFields,
  connector: Connector,
): Promise<{ schema: Schema; unfit: string[] }> {
  const stages = pipelineOf(query.filter, query.stages ?? []);
  const replies: RawDocuments[] = [];
  const sampled = await sample(source, stages, replies, mask);
  const start = withSampled(withLearned(declared, record.learned), sampled, connector);
  const learner = new SchemaLearner(mask?.schemaOf(start) ?? start, {
    ...connector.init,
    keepsPlaceholders: true,
    forbids: ({ kind }) => kind === 'widened' && !target.widens,
  });
  // A sample would miss the one rescued document among millions.
  const readsAll = sampled.isSample && (record.rescued?.rows ?? 0) > 0;
  const unfit = new Map<string, string>();
  for await (const documents of readsAll ? source.replies({ filter: {}, stages, allowDiskUse: true }) : replies) {
    const masked = readsAll && mask ? mask.apply(documents) : documents;
    for (const { path, text } of learner.learn(masked).refused) unfit.set(path, text);
  }
  return { schema: learner.schema, unfit: [...unfit.values()] };
}

/** The schema files that must grow for what the streams read, and what no growth makes fit. `streams` are all of the job's. */
export async function growSchemas(
  sampler: Sampler,
  context: JobContext,
  streams: readonly Stream[],
): Promise<{ files: GrownSchema[]; unfit: InitOutcome['unfit'] }> {
  const readings = context.file.root.streams
    .map((section, index) => ({ section, name: section.reader.source, stream: streams[index] }))
    .map((each) => ({ ...each, ...each.stream.open() }))
    .filter(({ name }) => isAskedFor(name, sampler))
    // Under "ignore", somebody has chosen the fields.
    .filter(({ reading: { schema, options } }) => schema.rescuedColumn >= 0 || options.unknownFields !== 'ignore');
  const needed = await eachCollection(sampler, readings, async ({ settings }, each) => {
    const { name, section, stream, reading } = each;
    const source = new Source(reading.connection, name, settings);
    return neededSchema(source, each, await recordOf(sampler, stream), connectorOf(section.writer, context));
  });

  const grown = new Map<string, GrownSchema>();
  for (const [index, { section, name, reading }] of readings.entries()) {
    const schemaFile = schemaFileOf(section.reader);
    const path = schemaFile && context.file.pathOf(schemaFile);
    // Several streams may share a file.
    const earlier = path ? grown.get(path) : undefined;
    const from = earlier ? parseSchema(earlier.text) : reading.declared;
    const to = withLearned(from, packLearned(reading.schema, needed[index].schema));
    const changes = changesBetween(from, to).sort((a, b) => a.names.length - b.names.length);
    if (changes.length === 0) continue;
    const added = changes.filter(({ kind }) => kind === 'added').map((change) => change.path);
    const widened = changes
      .filter(({ kind }) => kind !== 'added')
      .map(({ path, names, kind }) => ({
        path,
        to: kind === 'relaxed' ? 'null or missing' : String(typeAt(to, names)),
      }));
    const lack = [
      ...(added.length > 0 ? [listed(added)] : []),
      ...widened.map((change) => `${change.to} for ${listed([change.path])}`),
    ].join(', and ');
    const warn = (message: string): void =>
      sampler.logger.warn(message, 'schemaNotUpdated', {
        collection: name,
        paths: changes.map((change) => change.path),
      });
    const before = earlier?.text ?? (path ? await readSchemaFile(path) : '');
    if (!path || !/^\s*\{/.test(withoutComments(withoutFence(before)))) {
      warn(
        `The schema of ${quote(name)} lacks ${lack}. Only a file of JSON is updated, so add what you want yourself.`,
      );
      continue;
    }
    if (isJsonSchema(parseEditedJson(withoutFence(before)))) {
      warn(
        `${printable(schemaFile)} lacks ${lack}. It is JSON Schema, which is not updated, so add what you want where it comes from.`,
      );
      continue;
    }
    const text = grownText(before, from, to);
    try {
      parseSchema(text);
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      warn(`${printable(schemaFile)} stays as it is, since it cannot take ${lack}. ${messageFor(error, JOB)}`);
      continue;
    }
    grown.set(path, {
      path,
      text,
      schemaFile,
      before: earlier?.before ?? before,
      paths: [...(earlier?.paths ?? []), ...added],
      widened: [...(earlier?.widened ?? []), ...widened],
    });
  }
  const unfit = readings.flatMap(({ name }, index) =>
    needed[index].unfit.map((reason) => ({ collection: name, reason })),
  );
  return { files: [...grown.values()], unfit };
}

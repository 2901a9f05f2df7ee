import type { Connector } from '../../src/databases/connector.js';
import { Source } from '../../src/mongodb/source.js';
import { pipelineOf } from '../../src/mongodb/stages.js';
import { isJsonSchema } from '../../src/schema/json-schema/parse.js';
import { parseSchema } from '../../src/schema/parse-schema.js';
import type { Schema } from '../../src/schema/schema.js';
import { ConfigError, messageFor } from '../../src/support/errors.js';
import { parseEditedJson, withoutComments, withoutFence } from '../../src/support/json.js';
import { printable, quote } from '../../src/support/text.js';
import { JOB } from '../../src/support/wording.js';
import type { JobContext } from '../context.js';
import { connectorOf } from '../destinations.js';
import { schemaFileOf } from '../readers.js';
import type { Stream } from '../stream.js';
import { readSchemaFile } from '../text-file.js';
import { listed } from '../whole-database.js';
import { isAskedFor } from './request.js';
import { nestedAdditions, withFields, type Addition } from './schema-files.js';
import type { PlannedFile } from './files.js';
import { fieldsFor, sample, typeIn, type Sample } from './schemas.js';
import { eachCollection, type Sampler } from './collection-plan.js';

export interface GrownSchema extends PlannedFile {
  /** As the job names it. */
  readonly schemaFile: string;
  readonly paths: readonly string[];
}

function additionsTo({ fields: declared }: Schema, sampled: Sample, connector: Connector): Addition[] {
  const nested = nestedAdditions(declared, sampled.fields).map(({ path, fields }) => ({
    path,
    fields: fields.map(({ name, type }) => ({ name, type: typeIn(connector, type) })),
  }));
  return [{ path: [], fields: fieldsFor(connector, sampled, declared).fields }, ...nested].filter(
    ({ fields }) => fields.length > 0,
  );
}

/** The schema files that lack a field of what the streams read, with those fields added. `streams` are all of the job's. */
export async function growSchemas(
  sampler: Sampler,
  context: JobContext,
  streams: readonly Stream[],
): Promise<GrownSchema[]> {
  const readings = context.file.root.streams
    .map((section, index) => ({ section, name: section.reader.source, reading: streams[index].open().reading }))
    .filter(({ name }) => isAskedFor(name, sampler))
    // Under "ignore", somebody has chosen the fields.
    .filter(({ reading: { schema, options } }) => schema.rescuedColumn >= 0 || options.unknownFields !== 'ignore');
  const samples = await eachCollection(sampler, readings, ({ settings }, { name, reading: { connection, query } }) =>
    sample(new Source(connection, name, settings), pipelineOf(query.filter, query.stages ?? [])),
  );

  const grown = new Map<string, GrownSchema>();
  for (const [index, { section, name, reading }] of readings.entries()) {
    const schemaFile = schemaFileOf(section.reader);
    const path = schemaFile && context.file.pathOf(schemaFile);
    // Several streams may share a file.
    const earlier = path ? grown.get(path) : undefined;
    const additions = additionsTo(
      earlier ? parseSchema(earlier.text) : reading.schema,
      samples[index],
      connectorOf(section.writer, context),
    );
    if (additions.length === 0) continue;
    const paths = additions.flatMap(({ path, fields }) => fields.map((field) => [...path, field.name].join('.')));
    const warn = (message: string): void =>
      sampler.logger.warn(message, 'schemaNotUpdated', { collection: name, paths });
    const before = earlier?.text ?? (path ? await readSchemaFile(path) : '');
    if (!path || !/^\s*\{/.test(withoutComments(withoutFence(before)))) {
      warn(
        `The schema of ${quote(name)} lacks ${listed(paths)}. Only a file of JSON is updated, so add what you want yourself.`,
      );
      continue;
    }
    if (isJsonSchema(parseEditedJson(withoutFence(before)))) {
      warn(
        `${printable(schemaFile)} lacks ${listed(paths)}. It is JSON Schema, which is not updated, so add what you want where it comes from.`,
      );
      continue;
    }
    const text = withFields(before, additions);
    try {
      parseSchema(text);
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
      warn(`${printable(schemaFile)} stays as it is, since it cannot take ${listed(paths)}. ${messageFor(error, JOB)}`);
      continue;
    }
    grown.set(path, {
      path,
      text,
      schemaFile,
      before: earlier?.before ?? before,
      paths: [...(earlier?.paths ?? []), ...paths],
    });
  }
  return [...grown.values()];
}

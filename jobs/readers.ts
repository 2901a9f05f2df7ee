import type { HWMOptions } from '../src/hwm/options.js';
import { DBReader } from '../src/reader/db-reader.js';
import type { DataType } from '../src/schema/data-type.js';
import { parseSchema } from '../src/schema/parse-schema.js';
import type { Schema } from '../src/schema/schema.js';
import { ConfigError, messageFor } from '../src/support/errors.js';
import { isObject } from '../src/support/options.js';
import { JOB } from '../src/support/wording.js';
import type { Hooks, JobContext } from './context.js';
import type { JobFile } from './job-file.js';
import { queryText } from './job-query.js';
import type { ReaderSection } from './job-schema.js';
import { PARTITIONERS } from './partitioners.js';
import { readSchemaFile } from './text-file.js';

export function schemaFileOf({ dfSchema }: ReaderSection): string | undefined {
  return isObject(dfSchema) && typeof dfSchema.file === 'string' ? dfSchema.file : undefined;
}

export async function schemaOf(section: ReaderSection, file: JobFile): Promise<Schema> {
  const { places } = file;
  const name = schemaFileOf(section);
  if (name === undefined) return places.check(section, () => parseSchema(section.dfSchema), 'dfSchema');
  const path = places.check(section, () => file.pathOf(name), 'dfSchema');
  let subject = '';
  try {
    const text = await readSchemaFile(path);
    subject = `${path}, which should hold DDL, JSON Schema or the output of "infer --json": `;
    return parseSchema(text);
  } catch (cause) {
    throw cause instanceof ConfigError ? places.refusal(section, 'dfSchema', subject + messageFor(cause, JOB)) : cause;
  }
}

export function readerOf(section: ReaderSection, dfSchema: Schema, context: JobContext, hooks: Hooks): DBReader {
  const { places } = context.file;
  const { pipeline, options } = section;
  const asText = (key: 'where' | 'pipeline', type?: DataType): string | undefined => {
    const query = section[key];
    return typeof query === 'object' ? queryText(query, key, places, type) : query;
  };
  const partitioning = options?.partitioner;
  const { type, ...settings } = partitioning ?? { type: 'sample' };
  const make = (): DBReader =>
    new DBReader({
      ...section,
      connection: context.connections.source(section),
      dfSchema,
      // The class refuses a mix of the two kinds.
      hwm: section.hwm as HWMOptions | undefined,
      where: asText('where', pipeline ? undefined : dfSchema),
      pipeline: asText('pipeline'),
      options: {
        // A schema in a file was most likely inferred or printed, and nobody chose to leave a field out.
        ...(schemaFileOf(section) !== undefined && { unknownFields: 'warn' }),
        ...options,
        ...hooks,
        partitioner: partitioning && places.check(partitioning, () => new PARTITIONERS[type](settings)),
      },
    });
  return places.check(section, make);
}

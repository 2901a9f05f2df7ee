import { Option, type Command } from 'commander';
import { DBReader, NoDataError, parseSchema, t, type InferOptions, type Schema } from '../index.js';
import { readSchemaFile } from '../jobs/text-file.js';
import { Source } from '../src/mongodb/source.js';
import { validatorOf } from '../src/reader/validator.js';
import { MIB } from '../src/support/limits.js';
import { addCommand, wholeNumber, withConnection, type CommonFlags } from './common.js';
import { asUsage, blameUsage, interruption, log, print, printTable, toJson } from './terminal.js';

interface InferFlags extends CommonFlags, Pick<InferOptions, 'sampleSize' | 'pipeline' | 'rescue'> {
  readonly ddl?: boolean;
}

interface PreviewFlags extends CommonFlags {
  readonly limit: number;
  readonly where?: string;
  readonly schema?: string;
}

/** Indenting a large and deep schema would multiply its size. */
function schemaJson(schema: Schema): string {
  const compact = JSON.stringify(schema);
  return compact.length > MIB / 4 ? compact : JSON.stringify(schema, null, 2);
}

export function addInspectCommands(program: Command): void {
  addCommand(program, 'infer <collection>', "print a collection's schema as TypeScript; with --json, for a job file")
    .addOption(new Option('--ddl', "print Spark's DDL, in which an ObjectId is a string").conflicts('json'))
    .option('--sample-size <count>', 'how many documents to look at (default: 10000)', wholeNumber)
    .option('--rescue', 'add the field _rescued, which keeps each document that does not fit')
    .option('--pipeline <json>', 'infer from the output of these stages')
    .action((collection: string, flags: InferFlags) =>
      withConnection(flags, async (mongo) => {
        const { sampleSize, pipeline, rescue } = flags;
        const hasData = await new DBReader({ connection: mongo, source: collection, dfSchema: t.struct({}) }).hasData();
        if (!hasData && (pipeline !== undefined || !(await validatorOf(new Source(mongo, collection, {}), [])))) {
          throw new NoDataError(`${collection} has no documents to infer a schema from. Check its name.`);
        }
        const schema = await mongo.inferSchema(collection, { sampleSize, pipeline, rescue });
        if (flags.json || flags.ddl) print(flags.json ? schemaJson(schema) : schema.toDDL());
        else print(`import { t } from 'tidemark';\n\nexport const schema = ${schema.toTypeScript()};`);
      }),
    );

  addCommand(program, 'preview <collection>', 'show the first rows as a table; with --json, a row a line')
    .option('-n, --limit <count>', 'how many rows', wholeNumber, 10)
    .option('--where <json>', 'a filter, as Extended JSON')
    .option(
      '--schema <file>',
      "read through this schema, in JSON Schema, Spark's JSON or DDL (default: inferred from these rows)",
    )
    .action((source: string, flags: PreviewFlags) =>
      withConnection(flags, async (connection) => {
        const { where, limit, schema } = flags;
        const settings = { connection, source, where, options: { signal: interruption } };
        const dfSchema: Schema = schema
          ? await readSchemaFile(schema).then(parseSchema).catch(blameUsage)
          : t.struct({});
        const declared = asUsage(() => new DBReader({ ...settings, dfSchema }));
        if (!(await declared.hasData()))
          return log(
            where ? 'No documents match. A time is written {"$date": "2024-01-31T00:00:00Z"}.' : 'No documents.',
          );
        const pipeline = `[{"$match": ${where ?? '{}'}}, {"$limit": ${limit}}]`;
        const frame = schema
          ? await declared.run()
          : await connection.pipeline(source, pipeline, { infer: { sampleSize: limit }, options: settings.options });
        const rows = (await frame.head(limit)) as Record<string, unknown>[];
        if (flags.json) return rows.forEach((row) => print(toJson(row)));
        const names = frame.schema.fields.map(({ name }) => name);
        const cells = rows.map((row) => names.map((name) => (Object.hasOwn(row, name) ? row[name] : undefined)));
        printTable(names, cells);
      }),
    );
}

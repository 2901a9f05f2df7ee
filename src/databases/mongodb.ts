import type { DataFrame } from '../batch/data-frame.js';
import { asActivity } from '../block/activity.js';
import { Connection, isCollectionName } from '../mongodb/connection.js';
import { warnOfSuspectFilters } from '../reader/warnings/filter-warnings.js';
import { InferRules, inferSchema, type InferOptions } from '../reader/infer-schema.js';
import { parseReadOptions, sourceFor, type ReadOptions } from '../reader/options.js';
import { parsePipeline, type Pipeline } from '../reader/pipeline.js';
import { frameOf } from '../reader/scan.js';
import { isSchema, type Schema } from '../schema/schema.js';
import { ConfigError } from '../support/errors.js';
import { checkArgument, is, Optional, parseOptions } from '../support/options.js';
import type { Database, writeOptions } from '../targets/database.js';
import { WriteDriver } from '../targets/driver/write-driver.js';
import { CollectionDestination } from '../targets/mongodb/destination.js';
import type { WriteOptions } from '../targets/mongodb/options.js';
import type { WriteResult } from '../targets/options.js';
import type { Target } from '../targets/target.js';

export class PipelineOptions<Row = unknown> {
  /** The types of the pipeline's output. Without it they are inferred. */
  @Optional(isSchema)
  dfSchema?: Schema<Row>;

  /** How to infer them. */
  @Optional(is.object)
  infer?: Omit<InferOptions, 'pipeline'>;

  @Optional(is.anything)
  options?: ReadOptions;
}

/** A connection to one database. It connects at its first use. */
export class MongoDB extends Connection implements Database<WriteOptions> {
  declare readonly [writeOptions]: { options: WriteOptions };

  /** Connects and logs in, or throws a `ConnectionError`. Gives the connection, for chaining. */
  async check(): Promise<this> {
    await this.use('reach MongoDB', ({ db }) => db.command({ ping: 1 }, { readPreference: db.readPreference }));
    return this;
  }

  /** A frame of a pipeline's output. It follows no strategy: for that, give a `DBReader` the pipeline. */
  async pipeline<Row = Record<string, unknown>>(
    collection: string,
    stages?: Pipeline,
    settings?: PipelineOptions<Row>,
  ): Promise<DataFrame<Row>> {
    return asActivity(`a read of ${collection}`, undefined, async () => {
      checkArgument(collection, isCollectionName, 'mongo.pipeline()');
      const {
        dfSchema,
        infer,
        options: given,
      } = parseOptions(PipelineOptions<Row>, settings, 'mongo.pipeline()', { aliases: { df_schema: 'dfSchema' } });
      const options = parseReadOptions(given, 'mongo.pipeline()');
      const parsed = parsePipeline(stages, 'mongo.pipeline(): the pipeline', false);
      const rules = parseOptions(InferRules, { sampleSize: options.sampleSize, ...infer }, 'mongo.pipeline() infer');
      if (rules.pipeline !== undefined && stages === undefined)
        throw new ConfigError('mongo.pipeline(): infer has a pipeline. Pass that as the stages.');
      const source = sourceFor(this, collection, options);
      if (await source.isOneSnapshot()) await source.synchronize();
      const schema = dfSchema ?? ((await inferSchema(source, parsed, rules, true)) as Schema<Row>);
      const query = { filter: {}, stages: parsed.length > 0 ? parsed : undefined, allowDiskUse: options.allowDiskUse };
      await warnOfSuspectFilters(source, query);
      return frameOf({ source, query, window: {}, straysLeftOut: 0 }, schema, options);
    });
  }

  /** A schema that holds a sample of the collection without loss. All fields but `_id` are optional and nullable. */
  async inferSchema(collection: string, options?: InferOptions): Promise<Schema<Record<string, unknown>>> {
    checkArgument(collection, isCollectionName, 'mongo.inferSchema()');
    const rules = parseOptions(InferRules, options, 'mongo.inferSchema()');
    const stages = parsePipeline(rules.pipeline, 'mongo.inferSchema(): the pipeline', false);
    return inferSchema(sourceFor(this, collection, {}), stages, rules);
  }

  /** @internal */
  openTarget(name: string, options: unknown): Target<WriteResult> {
    return new WriteDriver(new CollectionDestination(this, name, options));
  }
}

import { MongoDB } from '../databases/mongodb.js';
import { parseUri } from '../mongodb/settings.js';
import type { InferOptions } from '../reader/infer-schema.js';
import { parseReadOptions, type ReadOptions } from '../reader/options.js';
import { READ_CONCERNS, READ_PREFERENCES, type ReadPreferenceRules } from '../reader/read-preference.js';
import { ConfigError } from '../support/errors.js';
import { withoutUndefined } from '../support/objects.js';
import { parseWriteOptions, type WriteOptions } from '../targets/mongodb/options.js';
import { partitionerFrom } from './partitioners.js';
import { SparkSettings, type Side } from './settings.js';

/** The connector's settings, ready to spread into a `DBReader`, a `DBWriter` and `inferSchema`. */
export interface SparkConf {
  read?: {
    connection: MongoDB;
    source: string;
    pipeline?: string;
    hint?: string | Record<string, number | string>;
    options: ReadOptions;
  };
  write?: { connection: MongoDB; target: string; options: WriteOptions };
  infer?: InferOptions;
}

interface Place {
  readonly connection: MongoDB;
  readonly collection: string;
  /** Whether the URI has an option, which then overrides the separate setting. */
  inUri(option: string): boolean;
}

/** Turns the MongoDB Spark connector's settings, of either generation, into tidemark's. A side needs a collection. */
export function fromSparkConf(
  conf: Readonly<Record<string, string | number | boolean | undefined>> | ReadonlyMap<string, string>,
): SparkConf {
  const { read, write } = SparkSettings.split(conf);
  const source = placeOf(read, 'read');
  const target = placeOf(write, 'write');
  if (!source && !target) throw missingCollection('read');
  return withoutUndefined({
    read: source && readFrom(read, source),
    write: target && writeFrom(write, target),
    infer: source && inferFrom(read),
  });
}

function missingCollection(side: Side): ConfigError {
  return new ConfigError(
    `fromSparkConf: the settings to ${side} name no collection, or no database. Set spark.mongodb.${side}.database and .collection, or end the URI with /database.collection.`,
  );
}

function placeOf(settings: SparkSettings, side: Side): Place | undefined {
  const url = parseUri(settings.text('connection.uri') ?? 'mongodb://localhost:27017/', 'uri');
  const [, databaseInUri, collectionInUri] = /^\/?([^.]*)\.?(.*)$/s.exec(decodeURIComponent(url.pathname))!;
  const collection = collectionInUri || settings.text('collection');
  const database = databaseInUri || settings.text('database');
  if (!collection || !database) {
    if (settings.isAddressed) throw missingCollection(side);
    return undefined;
  }
  if (!/^(.*\.)?DefaultMongoClientFactory$/.test(settings.text('mongoClientFactory') ?? 'DefaultMongoClientFactory')) {
    throw settings.refusal(
      'mongoClientFactory',
      'is a Java class, which cannot run here. Pass a function as new MongoDB({ clientFactory })',
    );
  }
  url.pathname = `/${encodeURIComponent(databaseInUri)}`;
  const inUri = (option: string): boolean => url.searchParams.has(option);
  // The first connector took this option under its own name.
  const threshold = url.searchParams.get('localThreshold');
  url.searchParams.delete('localThreshold');
  if (threshold !== null) url.searchParams.set('localThresholdMS', threshold);
  const connection = new MongoDB({
    uri: url.toString(),
    database,
    localThreshold: inUri('localThresholdMS') ? undefined : settings.number('localThreshold'),
    keepAliveMs: settings.number('keep_alive_ms'),
  });
  return { connection, collection, inUri };
}

/** The connector's parser also takes bare keys, single quotes and the shell's calls for dates and ids. */
function strictJson(settings: SparkSettings, name: string): string | undefined {
  const tokens = /"(?:[^"\\]|\\.)*"|'([^']*)'|(ISODate|ObjectId)\(["']([^"']*)["']\)|([\w.$]+)(?=\s*:)/g;
  const strict = settings.text(name)?.replace(tokens, (whole, quoted, call, argument, key) => {
    if (call) return JSON.stringify({ [call === 'ISODate' ? '$date' : '$oid']: argument });
    return whole.startsWith('"') ? whole : JSON.stringify(quoted ?? key);
  });
  return strict || undefined;
}

function jsonSetting<Value>(settings: SparkSettings, name: string): Value | undefined {
  const text = strictJson(settings, name);
  try {
    return text && JSON.parse(text);
  } catch {
    throw settings.refusal(name, 'is not JSON. Correct it');
  }
}

function readFrom(settings: SparkSettings, { connection, collection, inUri }: Place): SparkConf['read'] {
  const tags = jsonSetting<ReadPreferenceRules['tags']>(settings, 'readPreference.tagSets');
  const mode = settings.choice('readPreference.name', READ_PREFERENCES) ?? (tags && 'primary');
  const options = withoutUndefined<ReadOptions>({
    partitioner: partitionerFrom(settings),
    readPreference: mode && !inUri('readPreference') ? withoutUndefined({ mode, tags }) : undefined,
    readConcern: inUri('readConcernLevel') ? undefined : settings.choice('readConcern.level', READ_CONCERNS),
    batchSize: settings.number('batchSize'),
    mode: settings.choice('mode', ['failfast', 'permissive', 'dropMalformed']),
    allowDiskUse: settings.boolean('aggregation.allowDiskUse'),
    sampleSize: settings.number('sampleSize'),
    comment: settings.text('comment'),
  });
  parseReadOptions(options, 'fromSparkConf');
  const hint = settings.text('hint')?.startsWith('{')
    ? jsonSetting<Record<string, number>>(settings, 'hint')
    : settings.text('hint');
  const pipeline = strictJson(settings, 'aggregation.pipeline');
  return withoutUndefined({ connection, source: collection, pipeline, hint, options });
}

function writeFrom(settings: SparkSettings, { connection, collection, inUri }: Place): SparkConf['write'] {
  const convertJson = settings.choice('convertJson', ['true', 'false', 'any', 'objectOrArrayOnly']);
  const writeConcern = withoutUndefined({
    w: inUri('w') ? undefined : settings.text('writeConcern.w'),
    journal: inUri('journal') ? undefined : settings.boolean('writeConcern.journal'),
    wTimeoutMS: inUri('wtimeoutMS') ? undefined : settings.number('writeConcern.wTimeoutMS'),
  });
  const options: WriteOptions = withoutUndefined({
    ifExists: settings
      .choice('mode', ['append', 'overwrite', 'ignore', 'error', 'errorIfExists'])
      ?.replace('IfExists', '') as WriteOptions['ifExists'],
    operationType: settings.choice('operationType', ['insert', 'replace', 'update']),
    idFieldList: settings.text('idFieldList'),
    upsertDocument: settings.boolean('upsertDocument'),
    ordered: settings.boolean('ordered'),
    maxBatchSize: settings.number('maxBatchSize'),
    ignoreNullValues: settings.boolean('ignoreNullValues'),
    convertJson: convertJson === 'true' || convertJson === 'false' ? convertJson === 'true' : convertJson,
    writeConcern: Object.keys(writeConcern).length > 0 ? writeConcern : undefined,
  });
  parseWriteOptions(options);
  return { connection, target: collection, options };
}

function inferFrom(settings: SparkSettings): InferOptions {
  return withoutUndefined({
    sampleSize: settings.number('sampleSize'),
    mapTypes: settings.boolean('sql.inferSchema.mapTypes.enabled'),
    mapMinKeys: settings.number('sql.inferSchema.mapTypes.minimum.key.size'),
    pipeline: strictJson(settings, 'aggregation.pipeline'),
  });
}

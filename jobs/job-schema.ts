import type { Amount } from '../src/hwm/amount.js';
import type { Position } from '../src/hwm/position.js';
import type { ConnectionOptions } from '../src/mongodb/settings.js';
import type { ReadPreferenceOption } from '../src/reader/read-preference.js';
import type { DBReaderOptions } from '../src/reader/settings.js';
import type { PartitionEntry } from '../src/targets/files/partitions.js';
import { PARTITIONERS } from './partitioners.js';
import {
  boolean,
  described,
  free,
  keyOf,
  list,
  number,
  object,
  oneOf,
  text,
  texts,
  type Spec,
  type ValueOf,
} from '../src/support/spec.js';
import { STRATEGIES } from './strategies.js';

// A part whose type is stated here, and not built up, is checked by the class that gets it.
const position = described<Position>('A number, a time in ISO form, an ObjectId or a text.');
const amount = described<Amount>('A number, or a duration such as PT1H or { hours: 1 }.');
const uriOptions: Spec<ConnectionOptions['extra']> = { type: 'object' };
const hint: Spec<DBReaderOptions['hint']> = { type: ['object', 'string'] };
const readPreference: Spec<ReadPreferenceOption> = {
  type: ['object', 'string'],
  properties: { mode: text, tags: { type: 'array' }, maxStalenessSeconds: number },
  required: ['mode'],
  additionalProperties: false,
};

const connection = object({
  uri: text,
  user: text,
  password: text,
  database: text,
  port: number,
  keepAliveMs: number,
  localThreshold: number,
  host: texts,
  driver: oneOf('mongodb', 'mongodb+srv'),
  extra: uriOptions,
});

const readOptions = object({
  batchSize: number,
  maxBatchBytes: number,
  concurrency: number,
  maxTimeMS: number,
  maxRetries: number,
  sampleSize: number,
  mode: oneOf('failfast', 'permissive', 'dropMalformed'),
  unknownFields: oneOf('ignore', 'warn', 'error'),
  partitioner: object(
    { type: keyOf(PARTITIONERS), field: text, sizeMB: number, samplesPerPartition: number, count: number },
    'type',
  ),
  readPreference,
  readConcern: oneOf('local', 'available', 'majority', 'linearizable', 'snapshot'),
  allowDiskUse: boolean,
  comment: text,
});

const sharedReader = {
  connection,
  where: free('The body of a $match, in Extended JSON.'),
  hint,
  pipeline: free('Aggregation stages, in Extended JSON.'),
  options: readOptions,
};

const reader = object(
  {
    source: text,
    dfSchema: free("Spark's DDL, Spark's schema JSON, JSON Schema, or { file: <a file with one of them> }."),
    hwm: object(
      {
        name: text,
        expression: text,
        description: text,
        grace: amount,
        onStray: oneOf('error', 'firstRun', 'always', 'skip'),
        start: position,
        offset: amount,
      },
      'name',
    ),
    ...sharedReader,
  },
  'source',
  'dfSchema',
);

const writeOptions = object({
  ifExists: oneOf('append', 'error', 'ignore', 'replace_entire_collection', 'overwrite'),
  operationType: oneOf('insert', 'replace', 'update'),
  idFieldList: texts,
  upsertDocument: boolean,
  onDelete: oneOf('delete', 'mark', 'ignore'),
  names: oneOf('keep', 'snake_case'),
  onUnstorable: oneOf('error', 'replace'),
  ordered: boolean,
  ignoreNullValues: boolean,
  maxBatchSize: number,
  convertJson: oneOf(false, true, 'any', 'objectOrArrayOnly'),
  writeConcern: object({
    w: described<number | string>('A number of members, or a name such as majority.'),
    journal: boolean,
    wTimeoutMS: number,
  }),
});

const partitionEntry: Spec<PartitionEntry> = {
  ...object({ name: text, field: text, unit: oneOf('year', 'month', 'day', 'hour') }, 'name', 'field'),
  type: ['object', 'string'],
};

const s3 = described(
  "For a path such as s3://bucket/prefix. What is left out comes from the AWS SDK's environment and profiles.",
  object({
    endpoint: text,
    region: text,
    forcePathStyle: boolean,
    profile: text,
    credentials: object(
      { accessKeyId: text, secretAccessKey: text, sessionToken: text },
      'accessKeyId',
      'secretAccessKey',
    ),
    maxAttempts: number,
    requestChecksumCalculation: oneOf('WHEN_SUPPORTED', 'WHEN_REQUIRED'),
  }),
);

const writer = described(
  'Either target, for a collection or a table, or path and format, for a folder.',
  object({
    connection,
    target: text,
    options: writeOptions,
    path: text,
    format: oneOf('parquet', 'jsonl', 'arrow'),
    ifExists: oneOf('append', 'error', 'ignore', 'overwrite'),
    partitionBy: list(partitionEntry),
    s3,
  }),
);

const strategy = object(
  {
    type: keyOf(STRATEGIES),
    step: amount,
    start: described<Position>(`${position.description} For changeStream, snapshot or now.`),
    stop: position,
    offset: amount,
    zone: text,
    maxChanges: number,
    intervalMs: number,
    leaseMs: number,
    onHistoryLost: oneOf('error', 'snapshot'),
  },
  'type',
);

const store = described(
  'One of path, for files, collection, for MongoDB, and table, for PostgreSQL.',
  object({ path: text, collection: text, table: text, connection }),
);

const stream = object({ name: text, reader, writer, strategy }, 'reader', 'writer');

const defaults = described(
  'Settings for each stream that does not have its own.',
  object({ reader: object(sharedReader), writer, strategy }),
);

const wholeDatabase = described(
  'Makes a run warn of each collection that has no stream, apart from those under except.',
  object({ except: list(text) }),
);

export const jobSchema = object(
  { $schema: text, connection, store, defaults, wholeDatabase, streams: list(stream) },
  'streams',
);

export type JobSection = ValueOf<typeof jobSchema>;
export type ConnectionSection = ValueOf<typeof connection>;
export type StoreSection = ValueOf<typeof store>;
export type StreamSection = ValueOf<typeof stream>;
export type ReaderSection = ValueOf<typeof reader>;
export type WriterSection = ValueOf<typeof writer>;

/** The part of JSON Schema that describes a job file. The same object guides editors and the reading of the file. */
export interface Spec {
  readonly type?: string | readonly string[];
  readonly enum?: readonly (string | boolean)[];
  readonly properties?: Readonly<Record<string, Spec>>;
  readonly additionalProperties?: false;
  readonly required?: readonly string[];
  readonly items?: Spec;
  readonly description?: string;
  /** Its keys are the user's own, and as text it would be parsed into structure. */
  readonly 'x-free'?: true;
}

const text: Spec = { type: 'string' };
/** Text is allowed beside numbers and booleans for the sake of `${ENV}`. */
const number: Spec = { type: ['number', 'string'] };
const boolean: Spec = { type: ['boolean', 'string'] };
const texts: Spec = { type: ['string', 'array'], items: text };
const free = (description: string): Spec => ({ description, 'x-free': true });
const oneOf = (...choices: (string | boolean)[]): Spec => ({ enum: choices });
const object = (properties: Record<string, Spec>, ...required: string[]): Spec => ({
  type: 'object',
  properties,
  required,
  additionalProperties: false,
});
const each = (spec: Spec, ...names: string[]): Record<string, Spec> =>
  Object.fromEntries(names.map((name) => [name, spec]));

const position: Spec = { description: 'A number, a time in ISO form, an ObjectId or a text.' };
const amount: Spec = { description: 'A number, or a duration such as PT1H or { hours: 1 }.' };

const connection = object({
  ...each(text, 'uri', 'user', 'password', 'database'),
  ...each(number, 'port', 'keepAliveMs', 'localThreshold'),
  host: texts,
  driver: oneOf('mongodb', 'mongodb+srv'),
  extra: { type: 'object' },
});

const readOptions = object({
  ...each(number, 'batchSize', 'maxBatchBytes', 'concurrency', 'maxTimeMS', 'maxRetries', 'sampleSize'),
  mode: oneOf('failfast', 'permissive', 'dropMalformed'),
  unknownFields: oneOf('ignore', 'warn', 'error'),
  partitioner: object(
    {
      type: oneOf('sample', 'single', 'paginateByCount', 'paginateBySize', 'splitVector', 'sharded'),
      field: text,
      ...each(number, 'sizeMB', 'samplesPerPartition', 'count'),
    },
    'type',
  ),
  readPreference: {
    ...object({ mode: text, tags: { type: 'array' }, maxStalenessSeconds: number }, 'mode'),
    type: ['object', 'string'],
  },
  readConcern: oneOf('local', 'available', 'majority', 'linearizable', 'snapshot'),
  allowDiskUse: boolean,
  comment: text,
});

const reader = object(
  {
    connection,
    source: text,
    dfSchema: free("Spark's DDL, Spark's schema JSON, or { file: <a file with either> }."),
    where: free('The body of a $match, in Extended JSON.'),
    hint: { type: ['object', 'string'] },
    pipeline: free('Aggregation stages, in Extended JSON.'),
    hwm: object(
      {
        ...each(text, 'name', 'expression', 'description'),
        grace: amount,
        onStray: oneOf('error', 'firstRun', 'always', 'skip'),
        start: position,
        offset: amount,
      },
      'name',
      'expression',
    ),
    options: readOptions,
  },
  'source',
  'dfSchema',
);

const writeOptions = object({
  ifExists: oneOf('append', 'error', 'ignore', 'replace_entire_collection', 'overwrite'),
  operationType: oneOf('insert', 'replace', 'update'),
  idFieldList: texts,
  ...each(boolean, 'upsertDocument', 'ordered', 'ignoreNullValues'),
  maxBatchSize: number,
  convertJson: oneOf(false, true, 'any', 'objectOrArrayOnly'),
  writeConcern: object({
    w: { description: 'A number of members, or a name such as majority.' },
    journal: boolean,
    wTimeoutMS: number,
  }),
});

const writer: Spec = {
  ...object({
    connection,
    target: text,
    options: writeOptions,
    path: text,
    format: oneOf('parquet', 'jsonl', 'arrow'),
  }),
  description: 'Either target, for a collection, or path and format, for a folder.',
};

const strategy = object(
  {
    type: oneOf('snapshot', 'incremental', 'snapshotBatch', 'incrementalBatch'),
    step: amount,
    start: position,
    stop: position,
    offset: amount,
    zone: text,
  },
  'type',
);

export const jobSchema: Spec = object(
  {
    $schema: text,
    connection,
    store: {
      ...object({ path: text, collection: text, connection }),
      description: 'Either path, for files, or collection, for MongoDB.',
    },
    streams: { type: 'array', items: object({ name: text, reader, writer, strategy }, 'reader', 'writer') },
  },
  'streams',
);

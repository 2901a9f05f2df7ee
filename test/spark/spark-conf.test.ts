import {
  ConfigError,
  DBReader,
  DBWriter,
  fromSparkConf,
  PaginateByCountPartitioner,
  SamplePartitioner,
  ShardedPartitioner,
  SinglePartitioner,
} from 'tidemark';
import { describe, expect, it } from 'vitest';
import { range, withItems } from '../support/reading.js';

const base = { database: 'shop', collection: 'orders' };
const prefixed = (prefix: string, settings: object) =>
  Object.fromEntries(Object.entries(settings).map(([key, value]) => [prefix + key, value]));

describe('fromSparkConf', () => {
  it('gives what a copy needs', async () => {
    const { uri, name, db } = await withItems(range(4).map((_id) => ({ _id, json: '[1]' })));
    const { read, write, infer } = fromSparkConf({
      'spark.master': 'local[2]',
      'spark.mongodb.input.uri': uri.replace(name, `${name}.items`),
      'spark.mongodb.read.aggregation.pipeline': "{$match: {'_id': {$gt: 2, $ne: ISODate('2024-01-01T00:00:00Z')}}}",
      'SPARK.MONGODB.CONNECTION.URI': uri,
      'spark.mongodb.write.collection': 'copy',
      convertjson: 'object_Or_Array_Only',
    });
    const dfSchema = await read!.connection.inferSchema(read!.source, infer);
    await new DBWriter(write!).run(await new DBReader({ ...read!, dfSchema }).run());
    await Promise.all([read!.connection.close(), write!.connection.close()]);
    expect(await db.collection('copy').find().toArray()).toEqual([{ _id: 3, json: [1] }]);
  });

  it('knows the read settings of both generations', () => {
    const legacy = fromSparkConf(
      prefixed('spark.mongodb.input.', {
        ...base,
        localThreshold: '20',
        'readPreference.name': 'SecondaryPreferred',
        'readPreference.tagSets': "[{dc: 'east'}, {}]",
        'readConcern.level': 'MAJORITY',
        sampleSize: '50',
        partitioner: 'MongoPaginateByCountPartitioner$',
        'partitionerOptions.partitionKey': 'seq',
        'partitionerOptions.numberOfPartitions': '8',
      }),
    );
    expect(legacy.write).toBeUndefined();
    expect(legacy.read!.options).toStrictEqual({
      partitioner: new PaginateByCountPartitioner({ field: 'seq', count: 8 }),
      readPreference: { mode: 'secondaryPreferred', tags: [{ dc: 'east' }, {}] },
      readConcern: 'majority',
      sampleSize: 50,
    });
    const current = fromSparkConf({
      ...base,
      'spark.mongodb.keep_alive_ms': '100',
      mongoClientFactory: 'com.mongodb.spark.sql.connector.connection.DefaultMongoClientFactory',
      partitioner: 'com.mongodb.spark.sql.connector.read.partitioner.SamplePartitioner',
      'partitioner.options.partition.size': '32',
      'partitioner.options.samples.per.partition': '5',
      'sql.inferSchema.mapTypes.enabled': 'False',
      'sql.inferSchema.mapTypes.minimum.key.size': '9',
      'aggregation.allowDiskUse': 'true',
      mode: 'DROPMALFORMED',
    });
    expect(current.read!.options).toStrictEqual({
      partitioner: new SamplePartitioner({ sizeMB: 32, samplesPerPartition: 5 }),
      mode: 'dropMalformed',
      allowDiskUse: true,
    });
    expect(current.infer).toEqual({ mapTypes: false, mapMinKeys: 9 });
    expect(fromSparkConf({ ...base, partitioner: 'MongoShardedPartitioner' }).read!.options.partitioner).toBeInstanceOf(
      ShardedPartitioner,
    );
    expect(
      fromSparkConf({ ...base, partitioner: 'SinglePartitionPartitioner' }).read!.options.partitioner,
    ).toBeInstanceOf(SinglePartitioner);
  });

  it('knows the write settings', () => {
    const settings = {
      mode: 'Overwrite',
      idFieldList: 'a,b',
      ignoreNullValues: 'true',
      maxBatchSize: '7',
      operationType: 'Update',
      ordered: 'false',
      upsertDocument: 'false',
    };
    const concern = { 'writeConcern.w': 'W2', 'writeConcern.journal': 'true', 'writeConcern.wTimeoutMS': '9' };
    expect(
      fromSparkConf(prefixed('spark.mongodb.output.', { ...base, ...settings, ...concern })).write!.options,
    ).toEqual({
      ifExists: 'overwrite',
      idFieldList: 'a,b',
      ignoreNullValues: true,
      maxBatchSize: 7,
      operationType: 'update',
      ordered: false,
      upsertDocument: false,
      writeConcern: { w: 'W2', journal: true, wTimeoutMS: 9 },
    });
  });

  it('lets the URI override the separate settings', () => {
    const uri = 'mongodb://127.0.0.1/other.daily.orders?w=majority&readPreference=nearest';
    const { read, write } = fromSparkConf({ ...base, uri, 'writeConcern.w': '1', 'readPreference.name': 'secondary' });
    expect([read!.connection.database, read!.source, read!.options.readPreference, write!.options]).toEqual([
      'other',
      'daily.orders',
      undefined,
      {},
    ]);
  });

  it.each([
    [{ 'spark.mongodb.write.orderd': 'true' }, /"spark.mongodb.write.orderd".*Did you mean "ordered"/],
    [{ 'spark.mongodb.read.ordered': 'true' }, /no effect on a read/],
    [{ ordered: 'yes' }, /"yes" of "ordered"/],
    [{ maxBatchSize: '1e3' }, /no number/],
    [{ partitioner: 'com.example.SamplePartitioner' }, /com.example.SamplePartitioner.*Java class/],
    [{ mongoClientFactory: 'com.example.Factory' }, /com.example.Factory.*clientFactory/],
    [{ pipeline: '[]', 'aggregation.pipeline': '{}' }, /one setting, with different values/],
    [{ collection: undefined }, /name no collection/],
  ])('refuses %j by name', (settings, message) => {
    expect(() => fromSparkConf({ ...base, ...settings })).toThrow(ConfigError);
    expect(() => fromSparkConf({ ...base, ...settings })).toThrow(message);
  });
});

import * as tidemark from 'tidemark';
import * as postgres from 'tidemark/postgres';
import { expect, it } from 'vitest';

it('exports these names and no others', () => {
  expect(Object.keys(tidemark).sort()).toMatchInlineSnapshot(`
    [
      "BSONRegExp",
      "BSONSymbol",
      "BatchStrategy",
      "Binary",
      "ChangeStreamStrategy",
      "Code",
      "Column",
      "ConfigError",
      "ConnectionError",
      "DBReader",
      "DBRef",
      "DBWriter",
      "DataFrame",
      "Decimal128",
      "Double",
      "FileDFWriter",
      "FileHWMStore",
      "HWMConflictError",
      "HWMError",
      "IncrementalBatchStrategy",
      "IncrementalStrategy",
      "Int32",
      "Long",
      "MaxKey",
      "MemoryHWMStore",
      "MinKey",
      "MongoDB",
      "MongoHWMStore",
      "NoDataError",
      "ObjectId",
      "PaginateByCountPartitioner",
      "PaginateBySizePartitioner",
      "SamplePartitioner",
      "SchemaMismatchError",
      "ShardedPartitioner",
      "SinglePartitioner",
      "SnapshotBatchStrategy",
      "SnapshotStrategy",
      "SplitVectorPartitioner",
      "Strategy",
      "StrategyError",
      "TidemarkError",
      "Timestamp",
      "UUID",
      "WriteError",
      "fromSparkConf",
      "importOnetlHWMs",
      "loadJob",
      "parseSchema",
      "schemaOf",
      "t",
      "verify",
    ]
  `);
});

it('exports these names for PostgreSQL', () => {
  expect(Object.keys(postgres).sort()).toEqual(['Postgres', 'PostgresHWMStore']);
});

import * as tidemark from 'tidemark';
import * as postgres from 'tidemark/postgres';
import { expect, it } from 'vitest';

it('exports these names and no others', () => {
  expect(Object.keys(tidemark).sort()).toMatchInlineSnapshot(`
    [
      "BatchStrategy",
      "ChangeStreamStrategy",
      "Column",
      "ConfigError",
      "ConnectionError",
      "DBReader",
      "DBWriter",
      "DataFrame",
      "FileDFWriter",
      "FileHWMStore",
      "HWMConflictError",
      "HWMError",
      "IncrementalBatchStrategy",
      "IncrementalStrategy",
      "MemoryHWMStore",
      "MongoDB",
      "MongoHWMStore",
      "NoDataError",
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

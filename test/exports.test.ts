import * as tidemark from 'tidemark';
import { expect, it } from 'vitest';

it('exports these names and no others', () => {
  expect(Object.keys(tidemark).sort()).toMatchInlineSnapshot(`
    [
      "BatchStrategy",
      "Column",
      "ConfigError",
      "ConnectionError",
      "DBReader",
      "DBWriter",
      "DataFrame",
      "FileHWMStore",
      "HWMConflictError",
      "HWMError",
      "IncrementalBatchStrategy",
      "IncrementalStrategy",
      "MemoryHWMStore",
      "MongoDB",
      "MongoHWMStore",
      "NoDataError",
      "SchemaMismatchError",
      "SnapshotBatchStrategy",
      "SnapshotStrategy",
      "Strategy",
      "StrategyError",
      "TidemarkError",
      "WriteError",
      "importOnetlHWMs",
      "parseSchema",
      "schemaOf",
      "t",
    ]
  `);
});

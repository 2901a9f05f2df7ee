import * as tidemark from 'tidemark';
import { expect, it } from 'vitest';

it('exports these names and no others', () => {
  expect(Object.keys(tidemark).sort()).toMatchInlineSnapshot(`
    [
      "ConfigError",
      "ConnectionError",
      "DBReader",
      "DBWriter",
      "DataFrame",
      "FileHWMStore",
      "HWMConflictError",
      "HWMError",
      "IncrementalStrategy",
      "MemoryHWMStore",
      "MongoDB",
      "NoDataError",
      "SchemaMismatchError",
      "SnapshotStrategy",
      "StrategyError",
      "TidemarkError",
      "WriteError",
      "t",
    ]
  `);
});

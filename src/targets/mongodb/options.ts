import { checkPath } from '../../mongodb/paths.js';
import { inOption, is, Optional, specOf } from '../../support/options.js';
import { CommonWriteRules, parseWriterOptions, type GivenOptions, type WriterSettings } from '../options.js';
import { parseWriteConcern, WriteConcernOptions } from './write-concern.js';

export const USUAL_BATCH_SIZE = 512;

export class WriteOptionRules extends CommonWriteRules {
  /**
   * With true, requests go one at a time. With false they overlap, and any row for an id may win. By default the last
   * row for an id wins, and requests overlap only in a long copy of a collection.
   */
  @Optional(is.boolean)
  ordered?: boolean;

  /** The most rows in a request. By default 512, and up to 8,192 in a long copy of a collection. */
  @Optional(is.integer(1, 100_000))
  maxBatchSize?: number;

  /** Leaves out nulls, also inside arrays and nested documents. */
  @Optional(is.boolean)
  ignoreNullValues: boolean = false;

  /** Writes strings that hold Extended JSON as the values that they spell. `true` means `any`. */
  @Optional(is.oneOf(false, true, 'any', 'objectOrArrayOnly'))
  convertJson: boolean | 'any' | 'objectOrArrayOnly' = false;

  /** Makes the source's indexes once the first copy is in, without `unique` and expiry. */
  @Optional(is.boolean)
  copyIndexes: boolean = false;

  /** Each part that is left out is the connection's. */
  @Optional(is.object, specOf(WriteConcernOptions))
  writeConcern: WriteConcernOptions = {};
}

/** The `options` of a writer to a collection. */
export type WriteOptions = GivenOptions<WriteOptionRules>;

export type WriteSettings = WriterSettings<WriteOptionRules>;

export function parseWriteOptions(given: unknown): WriteSettings {
  return inOption('options', () => {
    const options = parseWriterOptions(WriteOptionRules, given, {
      uri: 'Pass it to new MongoDB({ uri }).',
      database: 'Pass it to new MongoDB({ database }).',
      collection: 'Name the collection in the target of the DBWriter.',
    });
    for (const path of options.idFields ?? [])
      inOption('idFieldList', () => checkPath(path, 'idFieldList: the id field'));
    return { ...options, writeConcern: inOption('writeConcern', () => parseWriteConcern(options.writeConcern)) };
  });
}

import { checkPath } from '../../mongodb/paths.js';
import { is, Optional, parseOptions } from '../../support/options.js';
import { COMMON_NOTES, CommonWriteRules, idFieldsOf, type GivenOptions } from '../options.js';
import { parseWriteConcern, type WriteConcernOptions } from './write-concern.js';

export class WriteOptionRules extends CommonWriteRules {
  /** In order, the last row for an id wins. Out of order, requests overlap. */
  @Optional(is.boolean)
  ordered: boolean = true;

  /** The most rows in a request. */
  @Optional(is.integer(1, 100_000))
  maxBatchSize: number = 512;

  /** Leaves out nulls, also inside arrays and nested documents. */
  @Optional(is.boolean)
  ignoreNullValues: boolean = false;

  /** Writes strings that hold Extended JSON as the values that they spell. `true` means `any`. */
  @Optional(is.oneOf(false, true, 'any', 'objectOrArrayOnly'))
  convertJson: boolean | 'any' | 'objectOrArrayOnly' = false;

  /** Each part that is left out is the connection's. */
  @Optional(is.object)
  writeConcern: WriteConcernOptions = {};
}

/** The `options` of a writer to a collection. */
export type WriteOptions = GivenOptions<WriteOptionRules>;

export interface WriteSettings extends WriteOptionRules {
  /** Undefined unless the user named them. */
  readonly idFields: readonly string[] | undefined;
}

export function parseWriteOptions(given: unknown): WriteSettings {
  const options = parseOptions(WriteOptionRules, given, 'DBWriter options', {
    ...COMMON_NOTES,
    refused: {
      uri: 'Pass it to new MongoDB({ uri }).',
      database: 'Pass it to new MongoDB({ database }).',
      collection: 'Name the collection in the target of the DBWriter.',
      ...COMMON_NOTES.refused,
    },
  });
  const idFields = idFieldsOf(options);
  for (const path of idFields ?? []) checkPath(path, 'DBWriter: the id field');
  return { ...options, idFields, writeConcern: parseWriteConcern(options.writeConcern) };
}

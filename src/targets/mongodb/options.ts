import { checkPath } from '../../mongodb/paths.js';
import { ConfigError } from '../../support/errors.js';
import { is, Optional, parseOptions, rule } from '../../support/options.js';
import { parseWriteConcern, type WriteConcernOptions } from './write-concern.js';

/** What a write did. `rows` is the sum of the other three, unless the write was unacknowledged. */
export interface WriteResult {
  readonly rows: number;
  readonly inserted: number;
  /** Rows that matched a document, whether or not they differed from it. */
  readonly updated: number;
  /** Rows that matched no document and were not to be inserted. */
  readonly skipped: number;
}

export class WriteOptionRules {
  /** What to do when the target exists. `overwrite` is short for `replace_entire_collection`. */
  @Optional(is.oneOf('append', 'error', 'ignore', 'replace_entire_collection', 'overwrite'))
  ifExists: 'append' | 'error' | 'ignore' | 'replace_entire_collection' | 'overwrite' = 'append';

  /** `replace` overwrites the document with the row's id. `update` sets the frame's fields and keeps the others. */
  @Optional(is.oneOf('insert', 'replace', 'update'))
  operationType: 'insert' | 'replace' | 'update' = 'replace';

  /** The fields that identify a row, as a list or as "a,b". By default `_id`. */
  @Optional(
    rule('a list of fields, or "a,b"', (value) => [value].flat().length > 0 && [value].flat().every(is.text.test)),
  )
  idFieldList?: string | readonly string[];

  /** Whether a row that matches no document is inserted. */
  @Optional(is.boolean)
  upsertDocument: boolean = true;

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

  /** Stops the write between requests. It then throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal;

  /** Called after each request, with the counts so far. */
  @Optional(is.function)
  onProgress?: (progress: WriteResult) => unknown;
}

/** A writer's `options`. */
export type WriteOptions = Partial<WriteOptionRules> & {
  /** onETL's spelling of `ifExists`. */
  if_exists?: WriteOptionRules['ifExists'];
};

export interface WriteSettings extends WriteOptionRules {
  /** Undefined unless the user named them. */
  readonly idFields: readonly string[] | undefined;
}

export function parseWriteOptions(given: unknown): WriteSettings {
  const options = parseOptions(WriteOptionRules, given, 'DBWriter options', {
    aliases: { if_exists: 'ifExists' },
    refused: {
      uri: 'Pass it to new MongoDB({ uri }).',
      database: 'Pass it to new MongoDB({ database }).',
      collection: 'Name the collection in the target of the DBWriter.',
      mode: 'Call it ifExists.',
    },
  });
  const { idFieldList } = options;
  const idFields =
    typeof idFieldList === 'string'
      ? idFieldList.split(',').map((name) => name.trim())
      : idFieldList && [...idFieldList];
  for (const path of idFields ?? []) checkPath(path, 'DBWriter: the id field');
  if (idFields && new Set(idFields).size < idFields.length)
    throw new ConfigError('DBWriter: idFieldList names a field twice. Keep one.');
  return { ...options, idFields, writeConcern: parseWriteConcern(options.writeConcern) };
}

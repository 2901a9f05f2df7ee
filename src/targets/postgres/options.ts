import type { Nesting } from '../../nested/layout.js';
import { inOption, is, Optional } from '../../support/options.js';
import { CommonWriteRules, parseWriterOptions, type GivenOptions, type WriterSettings } from '../options.js';

export class TableWriteRules extends CommonWriteRules {
  /** How a field's name becomes that of its column. */
  @Optional(is.oneOf('keep', 'snake_case'))
  names: 'keep' | 'snake_case' = 'keep';

  /** With `columns`, each field of a struct is a column. With `tables`, each array of structs is also a table. */
  @Optional(is.oneOf('json', 'columns', 'tables'))
  nested: Nesting = 'json';

  /** For a value that PostgreSQL cannot hold. `replace` writes U+FFFD or an infinity, and warns. */
  @Optional(is.oneOf('error', 'replace'))
  onUnstorable: 'error' | 'replace' = 'error';

  /** How an overwrite empties the table. With `delete` no reader waits, but it is slower and leaves dead rows. */
  @Optional(is.oneOf('truncate', 'delete'))
  overwriteBy: 'truncate' | 'delete' = 'truncate';
}

/** The `options` of a writer to a table. */
export type PostgresWriteOptions = GivenOptions<TableWriteRules>;

export type TableSettings = WriterSettings<TableWriteRules>;

const ofMongoDB = (why: string): string => `It is one of MongoDB's, so remove it. ${why}.`;
const REFUSED = {
  uri: 'Pass it to new Postgres({ uri }).',
  database: 'Name it in the uri of the connection.',
  schema: 'Name it in the target of the DBWriter, as schema.table.',
  table: 'Name it in the target of the DBWriter.',
  ordered: ofMongoDB('A table always gets its rows in order'),
  maxBatchSize: ofMongoDB('A table gets all rows in one transaction'),
  ignoreNullValues: ofMongoDB('A column cannot tell a null from a missing field'),
  convertJson: ofMongoDB('For a jsonb column, declare the field as a struct, a map or the type any'),
  writeConcern: ofMongoDB('A write to a table returns once its commit is durable'),
};

export function parseTableOptions(given: unknown): TableSettings {
  return inOption('options', () => parseWriterOptions(TableWriteRules, given, REFUSED));
}

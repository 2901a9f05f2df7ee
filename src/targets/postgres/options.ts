import { inOption, is, Optional, parseOptions } from '../../support/options.js';
import { COMMON_NOTES, CommonWriteRules, idFieldsOf, type GivenOptions } from '../options.js';

export class TableWriteRules extends CommonWriteRules {
  /** How a field's name becomes that of its column. */
  @Optional(is.oneOf('keep', 'snake_case'))
  names: 'keep' | 'snake_case' = 'keep';

  /** For a value that PostgreSQL cannot hold. `replace` writes U+FFFD or an infinity, and warns. */
  @Optional(is.oneOf('error', 'replace'))
  onUnstorable: 'error' | 'replace' = 'error';
}

/** The `options` of a writer to a table. */
export type PostgresWriteOptions = GivenOptions<TableWriteRules>;

export interface TableSettings extends TableWriteRules {
  /** Undefined unless the user named them. */
  readonly idFields: readonly string[] | undefined;
}

const OF_MONGODB = {
  ordered: 'A table always gets its rows in order',
  maxBatchSize: 'A table gets all rows in one transaction',
  ignoreNullValues: 'A column cannot tell a null from a missing field',
  convertJson: 'For a jsonb column, declare the field as a struct, a map or t.any()',
  writeConcern: 'A write to a table returns once its commit is durable',
};

export function parseTableOptions(given: unknown): TableSettings {
  const notes = {
    ...COMMON_NOTES,
    refused: {
      uri: 'Pass it to new Postgres({ uri }).',
      database: 'Name it in the uri of the connection.',
      schema: 'Name it in the target of the DBWriter, as schema.table.',
      table: 'Name it in the target of the DBWriter.',
      ...Object.fromEntries(
        Object.entries(OF_MONGODB).map(([name, why]) => [name, `It is one of MongoDB's. ${why}. Remove it.`]),
      ),
      ...COMMON_NOTES.refused,
    },
  };
  return inOption('options', () => {
    const options = parseOptions(TableWriteRules, given, 'DBWriter options', notes);
    return { ...options, idFields: idFieldsOf(options) };
  });
}

import { is, Optional, parseOptions } from '../support/options.js';

export class WriteOptionRules {
  /** What to do when the target exists. */
  @Optional(is.oneOf('append'))
  ifExists = 'append' as const;

  /** `replace` overwrites the document that has the row's `_id`, so a row that comes twice does no harm. */
  @Optional(is.oneOf('insert', 'replace'))
  operationType: 'insert' | 'replace' = 'replace';
}

/** A writer's `options`. */
export type WriteOptions = Partial<WriteOptionRules> & {
  /** onETL's spelling of `ifExists`. */
  if_exists?: WriteOptionRules['ifExists'];
};

export function parseWriteOptions(given: unknown): WriteOptionRules {
  return parseOptions(WriteOptionRules, given, 'DBWriter options', {
    aliases: { if_exists: 'ifExists' },
    refused: {
      uri: 'Pass it to new MongoDB({ uri }).',
      database: 'Pass it to new MongoDB({ database }).',
      collection: 'Name the collection in the target of the DBWriter.',
    },
  });
}

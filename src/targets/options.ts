import { badOption, is, Optional, parseOptions, type OptionNotes } from '../support/options.js';
import type { IfExists } from './if-exists.js';

/** What a write did. `rows` is the sum of the next three, unless the write was unacknowledged. */
export interface WriteResult {
  readonly rows: number;
  readonly inserted: number;
  /** Rows that matched a document, whether or not they differed from it. */
  readonly updated: number;
  /** Rows that matched no document and were not to be inserted. */
  readonly skipped: number;
  /** For a window of `ChangeStreamStrategy`: the rows of the target that were deleted, or marked as deleted. */
  readonly deleted?: number;
}

export type OnDelete = 'delete' | 'mark' | 'ignore';

/** The field that `onDelete: 'mark'` sets. */
export const DELETED_AT = '_deletedAt';

/** The options of a `DBWriter` that mean the same in every database. */
export class CommonWriteRules {
  /** What to do when the target exists. `overwrite` is short for `replace_entire_collection`. */
  @Optional(is.oneOf('append', 'error', 'ignore', 'replace_entire_collection', 'overwrite'))
  ifExists: IfExists = 'append';

  /** `replace` overwrites the document with the row's id. `update` sets the frame's fields and keeps the others. */
  @Optional(is.oneOf('insert', 'replace', 'update'))
  operationType: 'insert' | 'replace' | 'update' = 'replace';

  /** The fields that identify a row, as a list or as "a,b". By default `_id`. */
  @Optional(is.texts('a list of fields, or "a,b"'))
  idFieldList?: string | readonly string[];

  /** Whether a row that matches no document is inserted. */
  @Optional(is.boolean)
  upsertDocument: boolean = true;

  /** Under `ChangeStreamStrategy`, what becomes of a row whose document is gone. `mark` sets its `_deletedAt`. */
  @Optional(is.oneOf('delete', 'mark', 'ignore'))
  onDelete: OnDelete = 'delete';

  /** Stops the write between requests. It then throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal;

  /** Called after each request, with the counts so far. */
  @Optional(is.function)
  onProgress?: (progress: WriteResult) => unknown;
}

/** What users may pass for a class of rules. */
export type GivenOptions<Rules extends CommonWriteRules> = Partial<Rules> & {
  /** onETL's spelling of `ifExists`. */
  if_exists?: IfExists;
};

export type WriterSettings<Rules extends CommonWriteRules> = Rules & {
  /** Undefined unless the user named them. */
  readonly idFields: readonly string[] | undefined;
};

/** `refused` has the names that users may try with this database, each with what to do instead. */
export function parseWriterOptions<Rules extends CommonWriteRules>(
  Declared: new () => Rules,
  given: unknown,
  refused: OptionNotes['refused'],
): WriterSettings<Rules> {
  const notes = { aliases: { if_exists: 'ifExists' }, refused: { ...refused, mode: 'Call it ifExists.' } };
  const options = parseOptions(Declared, given, 'DBWriter options', notes);
  return { ...options, idFields: idFieldsOf(options) };
}

export function idFieldsOf({ idFieldList }: Partial<CommonWriteRules>): readonly string[] | undefined {
  const names =
    typeof idFieldList === 'string'
      ? idFieldList.split(',').map((name) => name.trim())
      : idFieldList && [...idFieldList];
  if (names && new Set(names).size < names.length)
    throw badOption('DBWriter', 'idFieldList', 'idFieldList names a field twice. Keep one.');
  return names;
}

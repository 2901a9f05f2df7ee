import { redact, redactError } from './redact.js';

/** The `code` of each error class. Codes never change, so programs can switch on them. */
export type ErrorCode =
  'CONFIG' | 'CONNECTION' | 'SCHEMA_MISMATCH' | 'STRATEGY' | 'HWM' | 'HWM_CONFLICT' | 'NO_DATA' | 'WRITE';

/** The base of every error that tidemark throws. The message gives the values involved, then the remedy. */
export abstract class TidemarkError extends Error {
  abstract readonly code: ErrorCode;

  constructor(message: string, options?: { cause?: unknown }) {
    super(redact(message), options);
    redactError(options?.cause);
    // Set before the stack is first read, so that the stack names the class.
    Object.defineProperty(this, 'name', { value: new.target.name, configurable: true, writable: true });
  }
}

/** An option, a schema or a query is wrong. Running the same program again will not help. */
export class ConfigError extends TidemarkError {
  readonly code = 'CONFIG';
}

/** The server cannot be reached, refuses the user, or broke off a read. */
export class ConnectionError extends TidemarkError {
  readonly code = 'CONNECTION';
}

/** Where a value that does not fit its schema lies, and what is wrong with it. */
export interface MismatchFacts {
  /** The document's `_id`, if it has one. */
  readonly id: unknown;
  /** The way to the value, such as `items[2].qty`. */
  readonly path: string;
  readonly expected: string;
  readonly found: string;
}

/** A document or a row does not fit its schema. */
export class SchemaMismatchError extends TidemarkError implements MismatchFacts {
  readonly code = 'SCHEMA_MISMATCH';
  /** The collection, or the call, that the document came from. */
  readonly source: string;
  readonly id: unknown;
  readonly path: string;
  readonly expected: string;
  readonly found: string;

  constructor(message: string, facts: MismatchFacts & { source: string; cause?: unknown }) {
    super(message, facts);
    this.source = redact(facts.source);
    this.id = facts.id;
    this.path = facts.path;
    this.expected = facts.expected;
    this.found = facts.found;
  }
}

/** A reader and the strategy block around it do not go together. */
export class StrategyError extends TidemarkError {
  readonly code = 'STRATEGY';
}

/** A mark cannot be loaded, saved or applied to its source. */
export class HWMError extends TidemarkError {
  readonly code: 'HWM' | 'HWM_CONFLICT' = 'HWM';
}

/** Another run saved or reset the mark while this one was working. */
export class HWMConflictError extends HWMError {
  override readonly code = 'HWM_CONFLICT';
}

/** Thrown by `raiseIfNoData()`. */
export class NoDataError extends TidemarkError {
  readonly code = 'NO_DATA';
}

/** A write failed. The rows counted in `written` are in the target. */
export class WriteError extends TidemarkError {
  readonly code = 'WRITE';
  readonly target: string;
  /** The id of the row that was refused, where there is one. */
  readonly id: unknown;
  /** How many rows are known to have been written. */
  readonly written: number;

  constructor(message: string, facts: { target: string; written: number; id?: unknown; cause?: unknown }) {
    super(message, facts);
    this.target = redact(facts.target);
    this.id = facts.id;
    this.written = facts.written;
  }
}

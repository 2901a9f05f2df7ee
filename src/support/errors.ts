import { redact, redactError, redactFacts } from './redact.js';
import { LIBRARY, worded, type Audience, type Wording } from './wording.js';

/** The `code` of each error class. Codes never change, so programs can switch on them. */
export type ErrorCode =
  'CONFIG' | 'CONNECTION' | 'SCHEMA_MISMATCH' | 'STRATEGY' | 'HWM' | 'HWM_CONFLICT' | 'NO_DATA' | 'WRITE';

/** The values that a message is about, by name. */
export type Facts = Readonly<Record<string, unknown>>;

export interface ErrorDetails {
  readonly cause?: unknown;
  readonly reason?: string;
  readonly facts?: Facts;
}

/** The reason of an error that has no more exact one. */
const GENERAL_REASONS: Record<ErrorCode, string> = {
  CONFIG: 'invalidConfig',
  CONNECTION: 'connectionFailed',
  SCHEMA_MISMATCH: 'schemaMismatch',
  STRATEGY: 'strategyMisused',
  HWM: 'markUnusable',
  HWM_CONFLICT: 'markConflict',
  NO_DATA: 'noData',
  WRITE: 'writeFailed',
};

const wordings = new WeakMap<Error, Wording>();

/** The base of every error that tidemark throws. The message gives the values involved, then the remedy. */
export abstract class TidemarkError extends Error {
  abstract readonly code: ErrorCode;
  /** The values involved, such as `mark` or `column`. Each `reason` has its own. */
  readonly facts: Facts;
  /** What went wrong, more exactly than `code`, such as `historyLost`. Programs can switch on it. */
  declare readonly reason: string;

  constructor(message: Wording, details?: ErrorDetails) {
    super(redact(worded(message, LIBRARY)), details);
    redactError(details?.cause);
    wordings.set(this, message);
    this.facts = redactFacts(details?.facts);
    // Set before the stack is first read, so that the stack names the class.
    Object.defineProperty(this, 'name', { value: new.target.name, configurable: true, writable: true });
    // A subclass has no `code` yet.
    const get = (): string => details?.reason ?? GENERAL_REASONS[this.code];
    Object.defineProperty(this, 'reason', { get, configurable: true, enumerable: true });
  }
}

/** An error's whole message, with the remedy that suits its reader. */
export function messageFor(error: Error, audience: Audience): string {
  const wording = wordings.get(error);
  return typeof wording === 'function' ? redact(wording(audience)) : error.message;
}

/** Gives an error the message for this reader, in place. */
export function addressedTo<Failure>(error: Failure, audience: Audience): Failure {
  if (error instanceof Error && wordings.has(error)) error.message = messageFor(error, audience);
  return error;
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

  constructor(message: Wording, facts: MismatchFacts & ErrorDetails & { source: string }) {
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

  constructor(message: Wording, facts: ErrorDetails & { target: string; written: number; id?: unknown }) {
    super(message, facts);
    this.target = redact(facts.target);
    this.id = facts.id;
    this.written = facts.written;
  }
}

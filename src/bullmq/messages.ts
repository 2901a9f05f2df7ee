import { BSON } from 'mongodb';
import { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import { readOrdered } from '../bson/values.js';
import {
  ConfigError,
  ConnectionError,
  HWMError,
  SchemaMismatchError,
  StrategyError,
  TidemarkError,
  WriteError,
  type ErrorCode,
} from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { isTransient, classified } from '../support/transient.js';
import { messageOf, show } from '../support/text.js';
import { uniqueIndexRemedyOf } from '../targets/unique-index.js';
import type { ChangePiece, ChangeReport } from './change-pieces.js';

/** What all partitions of one run share. It holds bounds, ids and hashes, and nothing of the reader itself. */
export interface Run {
  readonly runId: string;
  /** How the names of its files start. Two runs in one block share their `runId`, but not this. */
  readonly part: string;
  readonly readerHash: string;
  /** Packed: the window, its filter, and the cluster time that planning saw. */
  readonly window: string;
  /** Set if a mark will be saved. */
  readonly mark?: {
    readonly key: string;
    readonly history: readonly { revision: number; modifiedAt: number; runId?: string }[];
  };
}

/**
 * `range` is packed: the partition's part of the query. A piece of a change mark has none, so that a worker too old to
 * know of deletes refuses it.
 */
export type Work = { readonly range: string } | { readonly changes: ChangePiece };

/** The data of a BullMQ job. */
export type Task = Work & { readonly runId: string; readonly index: number };

export const COUNT_NAMES = [
  'rows',
  'bytes',
  'malformed',
  'unknown',
  'rescued',
  'inserted',
  'updated',
  'skipped',
] as const;
export type Counts = Record<(typeof COUNT_NAMES)[number], number>;

export interface Report {
  readonly counts: Counts;
  /** The folders that the handler wrote files to. */
  readonly folders: readonly string[];
  /** These two are set for a piece of a change mark. */
  readonly changes?: ChangeReport;
  readonly deleted?: number;
}

export function isTask(data: unknown): data is Task {
  return (
    isPlainObject(data) &&
    typeof data.runId === 'string' &&
    Number.isInteger(data.index) &&
    ('changes' in data ? isPlainObject(data.changes) : typeof data.range === 'string')
  );
}

/** JSON would change types and the order of fields, and so what a bound means. */
export function pack(value: object): string {
  return Buffer.from(BSON.serialize(value, { ignoreUndefined: true })).toString('base64');
}

export function unpack(text: string): Map<string, unknown> {
  const input = new BsonInput(Buffer.from(text, 'base64'));
  try {
    return readOrdered(input, { tag: Tag.Document, at: 0, end: input.bytes.length }) as Map<string, unknown>;
  } catch {
    throw malformed();
  }
}

export function malformed(): ConfigError {
  return new ConfigError(
    'the job in Redis is malformed. Use the queue for tidemark alone, with one version of it on all machines.',
  );
}

/** Whether another try would fail in the same way. */
export function isFinal(error: unknown): boolean {
  return [ConfigError, HWMError, SchemaMismatchError, StrategyError].some((Class) => error instanceof Class);
}

export function isRefusedRow(error: unknown): error is WriteError {
  return error instanceof WriteError && error.id !== undefined;
}

function refusalOf(error: WriteError): string {
  const fact = `${error.target} refused a row (server code ${(error.cause as { code?: number })?.code}), which the worker's log shows`;
  const remedy = uniqueIndexRemedyOf(error);
  return remedy ? `${fact}. ${remedy}` : fact;
}

/** BullMQ keeps only an error's message, so the facts travel in that. Values of documents stay in the worker's log. */
export function packFailure(error: unknown): string {
  const found = "a value that the worker's log shows";
  if (error instanceof SchemaMismatchError) {
    const { code, source, path, expected } = error;
    const id = show(error.id);
    return JSON.stringify({
      code,
      source,
      path,
      expected,
      id,
      found,
      message: `document _id ${id} has ${found} at ${path}, where the schema expects ${expected}`,
    });
  }
  return JSON.stringify({
    code: error instanceof TidemarkError ? error.code : undefined,
    message: isRefusedRow(error) ? refusalOf(error) : messageOf(error),
    isOutage: isTransient(error),
  });
}

export function unpackFailure(reason: string, subject: string): TidemarkError {
  let facts: Omit<SchemaMismatchError, 'code'> & { code?: ErrorCode; isOutage?: boolean };
  try {
    facts = { ...JSON.parse(reason) };
  } catch {
    // BullMQ's own, as for a partition that stalled too often.
    facts = { message: reason } as typeof facts;
  }
  const cause = new Error(facts.message);
  if (facts.isOutage !== undefined) classified(cause, facts.isOutage ? 'transient' : 'permanent');
  const message = `${subject} failed on a worker: ${messageOf(cause)}.`;
  if (facts.code === 'SCHEMA_MISMATCH') return new SchemaMismatchError(message, { ...facts, cause });
  const Known = { CONFIG: ConfigError, CONNECTION: ConnectionError, HWM: HWMError, STRATEGY: StrategyError }[
    facts.code as string
  ];
  return Known ? new Known(message, { cause }) : new WriteError(message, { target: subject, written: 0, cause });
}

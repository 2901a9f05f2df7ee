import { BSON } from 'mongodb';
import { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import { readOrdered } from '../bson/values.js';
import {
  ConfigError,
  ConnectionError,
  SchemaMismatchError,
  StrategyError,
  TidemarkError,
  WriteError,
  type ErrorCode,
} from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { messageOf, show } from '../support/text.js';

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

/** The data of a BullMQ job. */
export interface Task {
  readonly runId: string;
  readonly index: number;
  /** Packed: the partition's part of the query. */
  readonly range: string;
}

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
}

export function isTask(data: unknown): data is Task {
  return (
    isPlainObject(data) &&
    typeof data.runId === 'string' &&
    Number.isInteger(data.index) &&
    typeof data.range === 'string'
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
  const refusal =
    error instanceof WriteError &&
    error.id !== undefined &&
    `${error.target} refused a row (server code ${(error.cause as { code?: number })?.code}), which the worker's log shows`;
  return JSON.stringify({
    code: error instanceof TidemarkError ? error.code : undefined,
    message: refusal || messageOf(error),
  });
}

export function unpackFailure(reason: string, subject: string): TidemarkError {
  let facts: Omit<SchemaMismatchError, 'code'> & { code?: ErrorCode };
  try {
    facts = { ...JSON.parse(reason) };
  } catch {
    // BullMQ's own, as for a partition that stalled too often.
    facts = { message: reason } as typeof facts;
  }
  const cause = new Error(facts.message);
  const message = `${subject} failed on a worker: ${messageOf(cause)}.`;
  if (facts.code === 'SCHEMA_MISMATCH') return new SchemaMismatchError(message, { ...facts, cause });
  const Known = { CONFIG: ConfigError, CONNECTION: ConnectionError, STRATEGY: StrategyError }[facts.code as string];
  return Known ? new Known(message, { cause }) : new WriteError(message, { target: subject, written: 0, cause });
}

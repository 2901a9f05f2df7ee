import { BSON } from 'mongodb';
import { BsonInput } from '../bson/input.js';
import { Tag } from '../bson/tags.js';
import { readOrdered } from '../bson/values.js';
import type { TargetNote } from '../changes/state.js';
import {
  ConfigError,
  ConnectionError,
  HWMError,
  messageFor,
  SchemaMismatchError,
  StrategyError,
  TidemarkError,
  WriteError,
  type ErrorCode,
  type Facts,
  type MismatchFacts,
} from '../support/errors.js';
import type { Warning } from '../support/logger.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { redact } from '../support/redact.js';
import { isTransient, classified } from '../support/transient.js';
import { messageOf, quote, show } from '../support/text.js';
import { worded, type Audience, type Wording } from '../support/wording.js';
import { uniqueIndexRemedyOf } from '../targets/unique-index.js';

/** A part of a change mark's window, and what its worker must know of the targets. Ids are in base64. */
export interface ChangePiece {
  readonly ids: readonly string[];
  readonly ranges: readonly { readonly from?: string; readonly below?: string }[];
  readonly known: readonly TargetNote[];
  /** The targets that the block has given this window to already. */
  readonly written: readonly TargetNote[];
  readonly beginsCopy: boolean;
  /** Whether the coordinator, and not the queue, tries it again if it fails. */
  readonly isFirstRound: boolean;
}

/** What a worker has learnt from its piece. */
export interface ChangeReport {
  readonly targets: readonly TargetNote[];
  /** The texts of `packedWarnings`. Earlier releases send and read only these. */
  readonly warnings: readonly string[];
  readonly packedWarnings?: readonly PackedMessage[];
  readonly deletes: 'taken' | 'owed' | 'none';
}

/** An error or a warning on its way to the coordinator. Earlier releases send and read only `message`. */
export interface PackedMessage {
  readonly message: string;
  /** The message for each of `AUDIENCES`, since the worker does not know who will read it. */
  readonly wordings?: readonly string[];
  readonly reason?: string;
  readonly facts?: Facts;
}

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
export type Task = Work & {
  readonly runId: string;
  readonly index: number;
  /** For a stream that evolves: what it has learned, in names and types. */
  readonly evolved?: unknown;
};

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
  /** Set if the schema can learn from a document of the partition. One that was `givenUp` has left no rows. */
  readonly outgrown?: 'givenUp' | 'delivered';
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

export function superseded(job: string): StrategyError {
  const message = `Another run of the job ${quote(job)} has begun, so this one ends. Run one at a time.`;
  return new StrategyError(message, { reason: 'runSuperseded', facts: { job } });
}

export function runLost(job: string): ConnectionError {
  const fault = `Redis has lost the partitions of the job ${quote(job)}, as after a restart or another run.`;
  return new ConnectionError(({ isRetried }) => (isRetried ? fault : `${fault} Run the job again.`), {
    reason: 'runLost',
    facts: { job },
  });
}

const AUDIENCES = [false, true].flatMap((isJob) => [false, true].map((isRetried) => ({ isJob, isRetried })));
/** The facts that only name things. Any other may hold a row's value, which must stay out of Redis. */
const NAMING_FACTS = ['job', 'mark', 'collection', 'target', 'path', 'column', 'index'];

export function packMessage(message: Wording, reason?: string, facts: Facts = {}): PackedMessage {
  const wordings = AUDIENCES.map((audience) => redact(worded(message, audience)));
  const names = Object.entries(facts).filter(
    ([name, value]) => NAMING_FACTS.includes(name) && typeof value === 'string',
  );
  return { message: wordings[0], wordings, reason, facts: Object.fromEntries(names) };
}

function textFor({ message, wordings }: PackedMessage, { isJob, isRetried = false }: Audience): string {
  return wordings?.[2 * Number(isJob) + Number(isRetried)] ?? message;
}

export function unpackWarnings({ warnings, packedWarnings }: ChangeReport): (Warning & { text: string })[] {
  return (packedWarnings ?? warnings.map((message): PackedMessage => ({ message }))).map((packed) => {
    const { message: text, reason = 'workerWarning', facts = {} } = packed;
    return { text, message: (audience) => textFor(packed, audience), reason, facts };
  });
}

/** Whether another try would fail in the same way. */
export function isFinal(error: unknown): boolean {
  return [ConfigError, HWMError, SchemaMismatchError, StrategyError].some((Class) => error instanceof Class);
}

/** The counts of a partition, from what its handler returned and its frame counted. Any that is missing is 0. */
export function countsIn(fields: Fields): Counts {
  return Object.fromEntries(COUNT_NAMES.map((name) => [name, Number(fields[name]) || 0])) as Counts;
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
  if (error instanceof SchemaMismatchError) {
    const { code, reason, source, path, expected } = error;
    const id = show(error.id);
    const found = "a value that the worker's log shows";
    const message = `document _id ${id} has ${found} at ${path}, where the schema expects ${expected}`;
    return JSON.stringify({ code, reason, source, path, expected, id, found, message });
  }
  const own = error instanceof TidemarkError ? error : undefined;
  const message: Wording = isRefusedRow(error)
    ? refusalOf(error)
    : (audience) => messageOf(own ? messageFor(own, audience) : error);
  return JSON.stringify({
    code: own?.code,
    ...packMessage(message, own?.reason, own?.facts),
    isOutage: isTransient(error),
  });
}

export function unpackFailure(text: string, subject: string): TidemarkError {
  let packed: PackedMessage & MismatchFacts & { source: string; code?: ErrorCode; isOutage?: boolean };
  try {
    packed = { ...JSON.parse(text) };
  } catch {
    // BullMQ's own, as for a partition that stalled too often.
    packed = { message: text } as typeof packed;
  }
  const cause = new Error(packed.message);
  if (packed.isOutage !== undefined) classified(cause, packed.isOutage ? 'transient' : 'permanent');
  const message: Wording = (audience) =>
    `${subject} failed on a worker: ${messageOf(textFor(packed, audience) ?? '')}.`;
  const details = { ...packed, cause };
  if (packed.code === 'SCHEMA_MISMATCH') return new SchemaMismatchError(message, details);
  const classes = { CONFIG: ConfigError, CONNECTION: ConnectionError, HWM: HWMError, STRATEGY: StrategyError };
  const Known = classes[packed.code as keyof typeof classes];
  return Known ? new Known(message, details) : new WriteError(message, { ...details, target: subject, written: 0 });
}

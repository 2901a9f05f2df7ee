import { AsyncLocalStorage } from 'node:async_hooks';
import { randomBytes } from 'node:crypto';
import type { Fields } from '../support/objects.js';
import { printable } from '../support/text.js';
import type { FieldQuery } from './field.js';
import type { HWM } from './hwm.js';
import type { MarkOptions } from './options.js';
import type { MarkType } from './value.js';
import type { Window } from './window.js';

/** What a reader with `hwm` tells its block. */
export interface MarkRequest extends FieldQuery {
  readonly options: MarkOptions;
  /** The types that the schema lets the field have, the likeliest first. */
  readonly types: readonly MarkType[];
  /** False if the user takes the field for a number or a time. */
  readonly isTextExpected: boolean;
  /** Whether the schema converts the field, which a query cannot do. */
  readonly isCoerced: boolean;
  readonly queryHash: string;
}

/** The documents that a block assigns to a reader. */
export interface Assignment {
  readonly window: Window;
  /** Joined to the reader's `where`. Undefined when there is nothing to read. */
  readonly filter: Fields | undefined;
  readonly includesStrays: boolean;
  readonly straysLeftOut: number;
  /** Whether an index serves ranges of the mark's field. */
  readonly isIndexed: boolean;
  /** Planning and reading share its source, so that the read sees all that the plan saw. */
  readonly query: FieldQuery;
}

export type Revision = Pick<HWM, 'revision' | 'modifiedAt' | 'runId'>;

/** An output that has work to do on either side of the saving of a mark. If the first call throws, the mark stays. */
export interface Participant {
  beforeSave(): Promise<void>;
  afterSave(): Promise<void>;
}

/** One window of a mark that is to be saved. */
export interface Delivery {
  /** The same for every run of one mark. Undefined for a distributed run that saves none. */
  readonly markKey: string | undefined;
  /** Whether another process saves the mark, so that no participant here is told. */
  readonly isRemote?: boolean;
  /** Saved with the mark, so that a later run can tell whether this one got that far. */
  readonly runId: string;
  history(): Promise<readonly Revision[]>;
  /** A name for the next file, which starts with `runId`. */
  nextPart(): string;
  /** False if a participant has joined under that key before. */
  join(key: string, participant: Participant): boolean;
}

/** Hexadecimal, and in the order of time. */
export function newRunId(): string {
  return Date.now().toString(16).padStart(12, '0') + randomBytes(6).toString('hex');
}

/** A reader's hold on its mark in one block. */
export interface Claim {
  /** Undefined under a strategy that saves no mark. */
  readonly delivery: Delivery | undefined;
  readonly assignment: Promise<Assignment>;
  /** Notes that the reader has given a frame, which the block must now read. */
  frameMade(): void;
  /** Throws if the block has ended without the frame being read. */
  readStarted(): void;
  readFinished(): void;
}

/** A read or write that a block must see succeed before it saves a mark. */
export interface Activity {
  readonly description: string;
  state: 'running' | 'done' | 'failed';
}

/** The block of a strategy, as readers and writers see it. */
export interface Scope {
  readonly parent: Scope | undefined;
  readonly savesMark: boolean;
  readonly takesMarks: boolean;
  /** Whether the block sees only one partition of a window. */
  readonly isPartition?: boolean;
  /** Registers a reader, which gets a claim if it has a mark. */
  enter(reader: object, source: string, request: MarkRequest | undefined): Claim | undefined;
  watch(activity: Activity): void;
  /** For a frame that no reader made: the delivery of the block's mark, if it has just one. */
  soleDelivery(): Delivery | undefined;
}

export const scopes = new AsyncLocalStorage<Scope>();

/** The blocks around the running code, and those around `origin`, where a frame was made. */
function scopesAround(origin: Scope | undefined): Scope[] {
  const around = new Set<Scope>();
  for (const innermost of [scopes.getStore(), origin])
    for (let scope = innermost; scope; scope = scope.parent) around.add(scope);
  return [...around];
}

export function markIsAtStake(origin?: Scope): boolean {
  return scopesAround(origin).some((scope) => scope.savesMark);
}

export function isInPartition(origin?: Scope): boolean {
  return scopesAround(origin).some((scope) => scope.isPartition);
}

/** Why a block's rows cannot count as delivered, if they cannot. */
export function obstacleAmong(activities: readonly Activity[], isRead: boolean): string | undefined {
  const open = activities.find(({ state }) => state !== 'done');
  if (open?.state === 'failed')
    return `${printable(open.description)} failed in its block. The next run delivers the same rows again.`;
  if (open) return `${printable(open.description)} was still running when its block ended. Await it inside the block.`;
  return isRead
    ? undefined
    : 'its frame was not read to the end. Write the frame, or loop over all of it, inside the block.';
}

export function beginActivity(description: string, origin?: Scope): Activity {
  const activity: Activity = { description, state: 'running' };
  for (const scope of scopesAround(origin)) scope.watch(activity);
  return activity;
}

export async function asActivity<Result>(
  description: string,
  origin: Scope | undefined,
  work: () => Promise<Result>,
): Promise<Result> {
  const activity = beginActivity(description, origin);
  try {
    const result = await work();
    activity.state = 'done';
    return result;
  } catch (error) {
    activity.state = 'failed';
    throw error;
  }
}

/** A stream as an activity. A consumer that leaves early has not made it fail. */
export async function* streamAsActivity<Item>(
  description: string,
  origin: Scope | undefined,
  stream: AsyncIterable<Item>,
): AsyncGenerator<Item> {
  const activity = beginActivity(description, origin);
  try {
    yield* stream;
  } catch (error) {
    activity.state = 'failed';
    throw error;
  } finally {
    if (activity.state === 'running') activity.state = 'done';
  }
}

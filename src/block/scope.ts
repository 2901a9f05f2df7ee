import { AsyncLocalStorage } from 'node:async_hooks';
import type { Source } from '../mongodb/source.js';
import type { Delivery } from './delivery.js';

/** What a reader with `hwm` tells its block. Each kind of mark adds its own facts. */
export interface MarkRequest {
  readonly kind: string;
  readonly name: string;
  readonly source: Source;
  /** The field that the mark follows, if it follows one. */
  readonly path?: string;
  readonly queryHash: string;
}

/** The documents that a block assigns to a reader, in the terms of the request's kind. */
export interface Assignment {
  readonly kind: string;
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
  readonly hasEnded?: boolean;
  /** Registers a reader, which gets a claim if it has a mark. */
  enter(reader: object, source: string, request: MarkRequest | undefined): Claim | undefined;
  watch(activity: Activity): void;
  /** For a block that is about to read and write its window again, from the start. */
  forgetFailures?(): void;
  /** For a frame that no reader made: the delivery of the block's mark, if it has just one. */
  soleDelivery(): Delivery | undefined;
}

export const scopes = new AsyncLocalStorage<Scope>();

/** The blocks around the running code, and those around `origin`, where a frame was made. */
export function scopesAround(origin: Scope | undefined): Scope[] {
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

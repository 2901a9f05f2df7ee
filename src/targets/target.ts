import { checkFrame, DataFrame } from '../batch/data-frame.js';
import type { Provenance } from '../batch/frame-source.js';
import { asActivity } from '../block/activity.js';
import type { Delivery } from '../block/delivery.js';
import type { TargetFacts } from '../changes/target-tracker.js';
import type { Schema } from '../schema/schema.js';
import type { Compactor } from './compactor.js';
import type { Comparer, ComparisonTerms } from './comparison.js';
import type { FormerFields, Rewriter } from './destination.js';
import type { Obstacle, PendingField } from './evolution.js';

/** What a reader asks its server for. */
export type ReadFrom = Pick<Provenance, 'source' | 'query'>;

/** A destination behind its `WriteDriver`, as writers, jobs and `verify` see it. */
export interface Target<Result extends { readonly rows: number } = { readonly rows: number }> {
  /** What messages call it. */
  readonly name: string;
  /**
   * Whether a field may get another type once rows have been written. Earlier files would keep the old one, and a
   * collection would get numbers of another BSON type than the source's. Every target takes new fields.
   */
  readonly widens: boolean;
  /** Whether a write removes the rows that were there. */
  readonly isOverwrite?: boolean;
  /**
   * Throws what a write of such rows would throw before or at its first row, and changes nothing. `followsChanges` says
   * that the frames will be windows of a change mark.
   */
  check(schema: Schema, from?: ReadFrom, followsChanges?: boolean): Promise<{ readonly exists: boolean }>;
  /** What a write would tell a change mark of the target, for a dry run. It changes nothing. */
  describe(delivery: Delivery | undefined): Promise<TargetFacts>;
  /** Reads the frame to its end, and returns when its rows are safe. */
  write(frame: DataFrame): Promise<Result>;
  /** The fields of `to` that the target cannot hold as it is now. It changes nothing. `from` is the declared schema. */
  pendingFields(from: Schema, to: Schema): Promise<PendingField[]>;
  /** Makes the target hold those fields, but for the ones that it gives. It may be repeated, and interrupted anywhere. */
  evolve(from: Schema, to: Schema): Promise<Obstacle[]>;
  /** Only widens the columns of numbers that tidemark has made. What it cannot widen is left for a write to report. */
  widen(schema: Schema): Promise<void>;
  /**
   * Removes from every row those of the fields that `schema` lacks, and that a repair might leave.
   * Gives the places that it could not clear, each with its remedy.
   */
  readonly clearFields?: ((schema: Schema, fields: FormerFields) => Promise<string[]>) | undefined;
  /** Absent where rows cannot be looked up, as in a folder. */
  comparer?(terms: ComparisonTerms): Comparer;
  /** Set where `comparer` is not. */
  readonly rewriter?: Rewriter | undefined;
  /** Set for a table that is made of files. */
  readonly compactor?: Compactor | undefined;
}

const targets = new WeakMap<object, Target>();

/** Lets the rest of the library reach a writer's target, which users do not see. */
export function attachTarget<Own extends Target>(writer: object, target: Own): Own {
  targets.set(writer, target);
  return target;
}

/** Undefined for anything but one of our writers. */
export function targetOf(writer: unknown): Target | undefined {
  return targets.get(writer as object);
}

/** A write that the blocks around it know of, so that none saves its mark unless the write has succeeded. */
export function writeTo<Result extends { readonly rows: number }>(
  target: Target<Result>,
  frame: DataFrame,
  caller: string,
): Promise<Result> {
  return asActivity(`a write to ${target.name}`, frame instanceof DataFrame ? frame.origin : undefined, async () => {
    checkFrame(frame, caller);
    return target.write(frame);
  });
}

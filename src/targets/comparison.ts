import type { Document } from 'mongodb';
import type { DataFrame } from '../batch/data-frame.js';
import type { IdKey } from '../bson/ids.js';
import type { CommonWriteRules, OnDelete } from './options.js';

/** One row, which the target holds or should hold. */
export interface RowName {
  /** The target's own name for it: the same in each comparison, whichever side has the row. */
  readonly key: string;
  /** Its id as a frame has it; for several id fields, a document of them. Undefined if no frame could have this id. */
  readonly idKey: IdKey | undefined;
  /** Its id for the user. */
  readonly id: unknown;
}

export interface Difference extends RowName {
  readonly kind: 'missing' | 'different' | 'extra';
  /** Where a `different` row differs, as the frame names its fields: `items[2].qty`. */
  readonly paths: readonly string[];
}

export interface ComparisonTerms {
  /** Whether the target is kept by a change mark, so that the writer's `onDelete` applies. */
  readonly followsChanges: boolean;
  /** The source's collation, by which it holds ids equal or apart. */
  readonly collation: Document | undefined;
  /** Shows what the writer keeps: marked rows, and the fields that an update leaves. Only without `followsChanges`. */
  readonly isStrict?: boolean;
  readonly signal: AbortSignal | undefined;
}

/** A writer's options, as a comparison on these terms has to take them. */
export function rulesUnder<Rules extends CommonWriteRules>(rules: Rules, { isStrict }: ComparisonTerms): Rules {
  if (!isStrict) return rules;
  return { ...rules, onDelete: 'delete', ...(rules.operationType === 'update' && { operationType: 'replace' }) };
}

export interface CompareOptions<Input = DataFrame> {
  /** Look at these rows alone, on both sides. The frame may have others. */
  readonly only?: readonly RowName[];
  /** Gives a frame of the rows with these ids, which spares a second read of all. Undefined where it cannot. */
  readonly frameFor?: (ids: readonly IdKey[]) => Promise<Input | undefined>;
  /** Called with the number of the frame's rows that were taken since the last call. */
  readonly onRows?: (rows: number) => void;
}

/** Compares frames with what a target holds, as its writer would store them. */
export interface Comparer<Input = DataFrame> {
  readonly idFields: readonly string[];
  readonly onDelete: OnDelete;
  /** Whether the writer adds each row beside the earlier ones, so that to mend one is to delete one. */
  readonly appends?: boolean;
  /** Whether the writer keeps the fields that a row lacks. */
  readonly updates?: boolean;
  /**
   * Reads the frame and the target in full, in bounded memory, and changes neither. A target that does not exist is empty.
   * A row that is marked as deleted counts as absent.
   */
  compare(frame: Input, options: CompareOptions<Input>): AsyncIterable<readonly Difference[]>;
  /**
   * Writes those of `rows` that the frame has, over what the target holds, whatever the writer's `ifExists`. `onAbsent`
   * says what becomes of the others. A row outside `rows` is not touched.
   */
  repair(frame: Input, rows: readonly RowName[], onAbsent: OnDelete): Promise<void>;
}

import type { RecordBatch } from '../batch/record-batch.js';
import type { Delivery } from '../block/delivery.js';
import type { TargetFacts } from '../changes/target-tracker.js';
import type { Schema } from '../schema/schema.js';
import type { Log } from '../support/logger.js';
import type { Fields } from '../support/objects.js';
import type { Wording } from '../support/wording.js';
import type { ChangeRules } from './change-rules.js';
import type { Compactor } from './compactor.js';
import type { Comparer, ComparisonTerms } from './comparison.js';
import type { Obstacle, PendingField } from './evolution.js';
import type { Reread } from './reread.js';
import type { Inspect } from './witness.js';

export type { Delivery, Fate, Participant, Revision, UnmarkedRun } from '../block/delivery.js';
export type { TargetFacts };

export interface Counts {
  readonly rows: number;
  readonly deleted?: number;
}

/** A place that takes batches: a collection, a table or a folder. The `WriteDriver` does what all of them share. */
export interface Destination<Result extends Counts = Counts, State extends TargetState = TargetState> {
  /** What messages call it. */
  readonly name: string;
  /** The writer's options, as far as the driver acts on them. */
  readonly rules: ChangeRules;
  readonly capabilities: Capabilities;
  /** The result of a write that `ifExists: 'ignore'` has left out. */
  readonly emptyResult: Result;
  /** Without it, warnings go where the source's do. */
  readonly log?: Log;

  /** Says what the target is now, and changes nothing. It is asked once for each window of changes. */
  describe(delivery: Delivery | undefined): Promise<State>;
  /** Decides `ifExists` for a target that can exist and yet count as new, such as an empty folder. */
  hasData?(delivery: Delivery | undefined): Promise<boolean>;
  /** For a dry run: throws what a write would throw before or at its first row, and changes nothing. */
  check(plan: WritePlan, followsChanges: boolean): Promise<{ readonly exists: boolean }>;
  /** Throws if the target cannot be kept equal to this source. It is asked before each window, and in a dry run. */
  checkChanges?(plan: WritePlan, state: State): void | Promise<void>;

  /**
   * Writes all batches, and returns when they are durable, since a mark may be saved right after. An overwrite must keep
   * the old rows if reading the batches throws.
   */
  load(load: Load): Promise<Result>;
  /** As `load`, for a window of a change mark: each row replaces the one with its `_id`. */
  applyChanges(changes: Changes, state: State): Promise<Applied<Result, State>>;
  /** As a `Target`'s. Both are absent where a new schema needs no preparation. */
  pendingFields?(from: Schema, to: Schema): Promise<PendingField[]>;
  evolve?(from: Schema, to: Schema): Promise<Obstacle[]>;
  widen?(schema: Schema): Promise<void>;
  /** As a `Target`'s. */
  clearFields?(schema: Schema, fields: FormerFields): Promise<string[]>;
  /** Absent where rows cannot be looked up. */
  comparer?(terms: ComparisonTerms): BatchComparer;
  /** Takes the place of `comparer` in a resync. */
  readonly rewriter?: Rewriter;
  /** For a table that is made of files. */
  readonly compactor?: Compactor;
}

/** Fields that earlier rows may have, and that are to go. */
export interface FormerFields {
  /** Those at the top level. */
  readonly names: readonly string[];
  /** Whether the field at a path, in the target's names, is one or lies in one. */
  has(steps: readonly string[]): boolean;
}

/** Files from before a resync: by name, or as the version below which they lie. */
export type EarlierFiles = { readonly files: readonly string[] } | { readonly belowVersion: string };

/** For a target that is made equal to its source by writing all rows again, and then removing the earlier ones. */
export interface Rewriter {
  /** Before loads: those that the loads will not remove themselves. */
  listFiles(log: Log): Promise<{ readonly files: readonly string[] }>;
  /** Before a first copy, all of whose files get a higher version. */
  endVersion(log: Log): Promise<{ readonly belowVersion: string }>;
  /** May be repeated. */
  remove(earlier: EarlierFiles, log: Log): Promise<void>;
}

export interface Capabilities {
  /** Whether a row replaces one with the same id, so that ids which repeat lose rows. */
  readonly mergesById: boolean;
  /** A window's deletes are known only once its rows have been read. For `first`, the driver holds the rows back. */
  readonly deletes: 'first' | 'last';
  /** Whether a field may get another type once rows have been written. */
  readonly widens?: boolean;
  /** Whether large batches matter more than the speed of reading. */
  readonly wantsFullBatches?: boolean;
}

export interface TargetState extends TargetFacts {
  /** Whether the deletes may come last after all. It is asked when the rows are too many to hold in memory. */
  mayDeleteLast?(): Promise<boolean>;
}

/** What a destination is told of the source. */
export interface SourceFacts {
  readonly name: string;
  /** The rules by which the source holds ids equal. Known only for changes. */
  readonly collation: Fields | undefined;
}

export interface WritePlan {
  readonly schema: Schema;
  /** Undefined for rows that no reader made. */
  readonly source: SourceFacts | undefined;
  /** The same object for all writes of one connection. */
  readonly log: Log;
  /** Gives each warning once. Windows come several times a second. */
  readonly logOnce: Log;
  /** Whether a mark may be saved after this write. */
  readonly savesMark: boolean;
}

export interface Write extends WritePlan {
  /** To be read once, and to the end. */
  readonly batches: AsyncIterable<RecordBatch>;
  /** For a destination whose output must stand or fall with the saving of that mark. */
  readonly delivery: Delivery | undefined;
  /** Set under `mergesById`, if two rows may have one id that the source holds apart. */
  readonly repeats: RepeatedIds | undefined;
  /** For rows that hold a unique value which another needs. Undefined where rows are not a reader's, matched by `_id`. */
  readonly reread?: Reread;
}

export interface Load extends Write {
  /** False if the rows go on from those of an earlier window. */
  readonly isFromStart: boolean;
  /** Whether the mark of `delivery` has yet to be saved. */
  awaitsSaving(): boolean;
}

/** Deletes come as a batch with the one column `_id`. Under `onDelete: 'ignore'` there are none. */
export interface Changes extends Write {
  /** Whether the window has neither rows nor deletes. */
  readonly isEmpty: boolean;
  /** False in a window of the first copy, whose ids are all new. */
  readonly mayDelete: boolean;
  /** Whether more of the first copy is to come, where that is known. To be called when the batches have been read. */
  readonly isCopyUnfinished?: (() => Promise<boolean>) | undefined;
  /** To be applied before the rows. */
  readonly deletes?: RecordBatch;
  /** Set instead if the deletes come last. To be called when the batches have been read. */
  readonly lateDeletes?: () => Promise<RecordBatch | undefined>;
}

export interface Applied<Result, State = TargetState> {
  readonly result: Result;
  /** The target's identity, if the window has added or updated anything. Prefer that of the state, where it has one. */
  readonly identity: string | undefined;
  /** Without it, a target that goes back in time is not noticed. */
  readonly inspect?: Inspect;
  /** The same for a later state of the target, while no window comes. It is kept, so it must hold on to no rows. */
  readonly inspectLater?: (state: State) => Inspect | undefined;
}

/** Takes the ids of a write as the target holds them. The driver warns if some have repeated. */
export interface RepeatedIds {
  /** For each row that has been written. */
  note(key: string, showId: () => string): void;
  /** To be called once a row has matched one of the target. `remedy` is the last sentence of the warning. */
  noteMatched(remedy: Wording): void;
}

/** What a comparer is given. Each loop over it reads the source again. */
export interface Batches extends AsyncIterable<RecordBatch> {
  readonly schema: Schema;
  readonly source: SourceFacts | undefined;
  /** As for a write. It gives no deletes. */
  readonly reread?: Reread;
}

/** A destination's own comparer. The driver adds what the writer's options say. */
export type BatchComparer = Pick<Comparer<Batches>, 'compare' | 'repair'>;

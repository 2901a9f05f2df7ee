import type { Timestamp } from 'mongodb';
import type { FrameStats } from '../src/batch/frame-source.js';
import type { MarkValue } from '../src/hwm/value.js';
import type { Window } from '../src/hwm/window.js';
import type { ReadPlan } from '../src/reader/explain.js';
import type { TidemarkError } from '../src/support/errors.js';
import type { CompactResult } from '../src/targets/compactor.js';
import type { WriteResult } from '../src/targets/options.js';
import type { VerifyResult } from '../src/verify/result.js';

/** One window, with the counts of its frame and of its writer. */
export type WindowResult = { readonly window: Window; readonly rows: number } & Partial<
  FrameStats & WriteResult & { readonly files: readonly string[] }
>;

export interface Copied {
  readonly rows: number;
  /** For a change stream: the deletes that its writer has counted. */
  readonly deleted?: number;
  /** The stored mark after the run, if the stream has saved one. */
  readonly mark: MarkValue | undefined;
  readonly windows: readonly WindowResult[];
}

/** Where a change stream stands. */
export interface ChangePlan {
  /** What a run would do first. `startNow` is a first run under `start: now`. */
  readonly next: 'waitForSource' | 'startNow' | 'beginCopy' | 'resumeCopy' | 'takeChanges';
  /** The cluster time of the stored mark, if there is one. */
  readonly mark: Timestamp | undefined;
  /** About how many documents an unfinished first copy has behind it. */
  readonly copied: number | undefined;
  /** The changed documents in the next window, which has at most `maxChanges`. */
  readonly changed: number;
}

export interface Planned extends ReadPlan {
  readonly changes?: ChangePlan;
  /** A run creates a target that does not exist. */
  readonly target: { readonly name: string; readonly exists: boolean };
}

export interface Followed {
  /** A change stream is `followed`. One with `every` is `repeated`. Any other `ranOnce`, or was `interrupted` before its end. */
  readonly course: 'followed' | 'repeated' | 'ranOnce' | 'interrupted';
  /** Those of the windows that were written whole. */
  readonly rows: number;
  readonly deleted: number;
}

export type Outcome<Facts> = { readonly name: string } & (
  ({ readonly ok: true } & Facts) | { readonly ok: false; readonly error: TidemarkError }
);

/** What a run did with one stream. */
export type StreamResult = Outcome<Copied>;

/** What a run would do with one stream. */
export type StreamPlan = Outcome<Planned>;

/** What `follow` did with one stream. */
export type FollowResult = Outcome<Followed>;

/** What `compact` did with one stream's table. */
export type StreamCompaction = Outcome<CompactResult>;

export interface JobResult<Result = StreamResult> {
  /** Whether every stream succeeded. */
  readonly ok: boolean;
  /** In the order of the file. */
  readonly streams: readonly Result[];
}

/** Where one stream stands. What is not known, or does not apply, is null. */
export interface StreamStatus {
  readonly name: string;
  /** False if it has a `problem`. */
  readonly ok: boolean;
  /** What its mark follows. A `snapshot` has none. */
  readonly kind: 'changes' | 'field' | 'snapshot';
  /** `stalled` is a first copy without a live runner. `lost` means that the changes since its mark are gone.
   * It is `failed` if its last run ended with an error, and `suspect` if its target may be wrong. */
  readonly state:
    | 'current'
    | 'behind'
    | 'copying'
    | 'stalled'
    | 'lost'
    | 'failed'
    | 'suspect'
    | 'neverRan'
    | 'noSource'
    | 'noMark'
    | 'unknown';
  readonly savedAt: Date | null;
  /** The age of the oldest change not yet delivered. In a first copy it is at least the time since the last save. */
  readonly lagMs: number | null;
  /** About how many documents an unfinished first copy has behind it, and how many the source has. */
  readonly copy: { readonly done: number; readonly total: number } | null;
  /** The process that holds the lease, or died with it. */
  readonly runner: { readonly name: string; readonly alive: boolean; readonly renewedAt: Date } | null;
  /** About how long the oplog would keep the position if it moved no more, at the rate of writes so far. */
  readonly oplogLeftMs: number | null;
  /** The rescued rows that were written since a time, and how many of them did not fit at each of the commonest paths. */
  readonly rescued: {
    readonly rows: number;
    readonly paths: Readonly<Record<string, number>>;
    readonly since: Date;
  } | null;
  /** A lost position, a failure, a doubt about the target, a lag above the limit, or the error that kept the stream from being looked at. */
  readonly problem: string | null;
  /** Why something is unknown, and other remarks. */
  readonly notes: readonly string[];
}

/** The counts of `verify()`, which are null for a stream that was not compared. */
type VerdictCounts = { readonly [Count in Exclude<keyof VerifyResult, 'examples'>]: number | null };

/** How one stream's target compares with its source. */
export interface StreamVerdict extends VerdictCounts {
  readonly name: string;
  /** Whether it was compared, and no row is left wrong. */
  readonly ok: boolean;
  readonly kind: StreamStatus['kind'];
  /** `equal` allows for pending and repaired rows. A folder is `notCompared`. */
  readonly state: 'equal' | 'different' | 'notCompared' | 'failed';
  readonly examples: VerifyResult['examples'];
  /** Why it is not `ok`. */
  readonly problem: string | null;
  /** What to know before acting on the counts. */
  readonly notes: readonly string[];
}

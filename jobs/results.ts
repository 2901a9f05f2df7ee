import type { FrameStats } from '../src/batch/frame-source.js';
import type { MarkValue } from '../src/hwm/value.js';
import type { Window } from '../src/hwm/window.js';
import type { ReadPlan } from '../src/reader/explain.js';
import type { TidemarkError } from '../src/support/errors.js';
import type { FileWriteResult } from '../src/targets/files/folder-target.js';
import type { WriteResult } from '../src/targets/options.js';

/** One window, with the counts of its frame and of its writer. */
export type WindowResult = { readonly window: Window; readonly rows: number } & Partial<
  FrameStats & WriteResult & FileWriteResult
>;

export interface Copied {
  readonly rows: number;
  /** The stored mark after the run, if the stream has saved one. */
  readonly mark: MarkValue | undefined;
  readonly windows: readonly WindowResult[];
}

export interface Planned extends ReadPlan {
  /** A run creates a target that does not exist. */
  readonly target: { readonly name: string; readonly exists: boolean };
}

export type Outcome<Facts> = { readonly name: string } & (
  ({ readonly ok: true } & Facts) | { readonly ok: false; readonly error: TidemarkError }
);

/** What a run did with one stream. */
export type StreamResult = Outcome<Copied>;

/** What a run would do with one stream. */
export type StreamPlan = Outcome<Planned>;

export interface JobResult<Result = StreamResult> {
  /** Whether every stream succeeded. */
  readonly ok: boolean;
  /** In the order of the file. */
  readonly streams: readonly Result[];
}

import type { StreamStatus } from '../results.js';

/**
 * What a stream is doing in this process. One with `every` is `idle` between its runs, as is any before its turn.
 * One without a change mark is `copying` while it runs, and `done` once it has run for the last time.
 */
export const ACTIVITIES = [
  'idle',
  'starting',
  'waitingForSource',
  'copying',
  'following',
  'resyncing',
  'standby',
  'retrying',
  'failed',
  'done',
  'stopped',
] as const;

export type Activity = (typeof ACTIVITIES)[number];

/** The upper bounds of `StreamView.windows.buckets`. */
export const WINDOW_BOUNDS_MS: readonly number[] = [10, 50, 250, 1000, 5000, 30_000, 300_000];

/**
 * One stream as this process knows it: the keys of its status, and more. Counts are since the call began. What is not
 * known is null. It holds no row's value or id: `problem` names only an error's reason, and `rescued.paths` is empty.
 */
export interface StreamView extends StreamStatus {
  readonly activity: Activity;
  readonly activitySince: Date;
  /** False while it starts, is held up, has failed or has stopped. */
  readonly isReady: boolean;
  /** Set during a first copy, and while a stream without a change mark runs. `ratio` is from 0 to 1. */
  readonly copy: {
    readonly done: number;
    readonly total: number;
    readonly ratio: number;
    readonly leftMs: number | null;
  } | null;
  /** Those of the windows that were written whole. It never falls. */
  readonly rows: number;
  /** Those that have been read of the window in hand. */
  readonly rowsInHand: number;
  readonly deleted: number;
  readonly rescuedRows: number;
  /** Rows and deletes, over about the last ten seconds. */
  readonly rowsPerSecond: number;
  /** How often each reason has failed it or held it up. */
  readonly errors: Readonly<Record<string, number>>;
  /** What has failed it or holds it up now. */
  readonly error: { readonly reason: string; readonly at: Date } | null;
  /** How long its windows took. Each bucket counts those up to its bound in `WINDOW_BOUNDS_MS`, so they are cumulative. */
  readonly windows: { readonly count: number; readonly totalMs: number; readonly buckets: readonly number[] };
  /** The last comparison by any process, and the rows that it left wrong. */
  readonly verified: { readonly at: Date; readonly wrong: number } | null;
}

/** A running job, at one moment. */
export interface JobView {
  /** Whether every stream is `ok`. */
  readonly ok: boolean;
  readonly startedAt: Date;
  /** In the order of the file. A job of a whole database gains streams as it runs. */
  readonly streams: readonly StreamView[];
}

/** Gives the view from memory, and asks no server. */
export type ViewSource = () => JobView;

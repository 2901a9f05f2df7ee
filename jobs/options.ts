import { defaultLogger, isLogger, type Logger } from '../src/support/logger.js';
import { is, Optional } from '../src/support/options.js';
import { CompactOptions } from '../src/targets/compactor.js';
import type { VerifyProgress } from '../src/verify/result.js';
import { isAddress } from './http/address.js';
import type { JobEvent } from './monitor/events.js';
import type { FollowResult, StreamCompaction, StreamResult, StreamVerdict } from './results.js';

export class JobOptions {
  /** Replaces the job's `connection`. A reader, a writer or a store that has its own keeps it. */
  @Optional(is.text)
  uri?: string | undefined;

  /** Replaces the database of the job's `connection`. */
  @Optional(is.text)
  database?: string | undefined;

  /** By default only warnings are logged, to stderr. */
  @Optional(isLogger)
  logger?: Logger | undefined = defaultLogger;
}

/** How far a stream has come in its current window. */
export interface JobProgress {
  readonly stream: string;
  /** Counts the windows of this run from 0. */
  readonly windowIndex: number;
  readonly rows: number;
  /** About how many rows the window has, where that can be known. */
  readonly estimatedTotal: number | undefined;
  readonly elapsedMs: number;
}

/** What a stream has done since `follow` began. */
export interface FollowProgress {
  readonly stream: string;
  /** With those that have been read of the window in hand. */
  readonly rows: number;
  readonly deleted: number;
}

const isNames = is.texts("a stream's name, or a list of them that is not empty");

class StreamOptions<Result> {
  /** Runs only the streams with these names. */
  @Optional(isNames)
  stream?: string | readonly string[] | undefined;

  /** Hands the partitions to workers through this Redis. It is BullMQ's `connection` option, such as `{ url }`. */
  @Optional(is.object)
  redis?: object | undefined;

  /** The BullMQ queue that the workers listen on. */
  @Optional(is.text)
  queue?: string | undefined = 'tidemark';

  /** Called, and awaited, as each stream ends. Without it, a stream that failed is logged as a warning. */
  @Optional(is.function)
  onResult?: ((result: Result) => unknown) | undefined;

  /** Called with each change of state, window, warning and failure. It is not awaited, and what it throws stops nothing. */
  @Optional(is.function)
  onEvent?: ((event: JobEvent) => unknown) | undefined;
}

export class RunOptions<Result = StreamResult> extends StreamOptions<Result> {
  /** Plans each stream's next window and checks its target. Nothing is written, and no mark moves. */
  @Optional(is.boolean)
  dryRun?: boolean | undefined;

  /** Stops the run, which then throws the signal's reason. No mark moves past what was written. */
  @Optional(is.signal)
  signal?: AbortSignal | undefined;

  /** Called, and awaited, with each batch, or with each partition that a worker has finished. */
  @Optional(is.function)
  onProgress?: ((progress: JobProgress) => unknown) | undefined;
}

export class JobFollowOptions extends StreamOptions<FollowResult> {
  /** Ends the call, once each change stream has finished its window and given its lease back. */
  @Optional(is.signal)
  signal?: AbortSignal | undefined;

  /** Called, and awaited, with each batch and at the end of each window. */
  @Optional(is.function)
  onProgress?: ((progress: FollowProgress) => unknown) | undefined;

  /** Serves metrics, probes and a page at `[host:]port` until the call ends. Without a host, only on loopback. */
  @Optional(isAddress)
  listen?: string | number | undefined;
}

export class StatusOptions {
  /** A stream whose lag is above this, or that has never run, is not `ok`. */
  @Optional(is.integer(0, Number.MAX_SAFE_INTEGER))
  maxLagMs?: number | undefined;

  /** Stops the call, which then throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal | undefined;
}

export interface JobVerifyProgress extends VerifyProgress {
  readonly stream: string;
}

export class JobResyncOptions {
  /** Takes only the streams with these names. */
  @Optional(isNames)
  stream?: string | readonly string[] | undefined;

  /** Lets a repair delete extra rows where no change stream keeps the target. */
  @Optional(is.boolean)
  deleteExtra?: boolean | undefined;

  /** Stops the call, which then throws the signal's reason. */
  @Optional(is.signal)
  signal?: AbortSignal | undefined;

  /** Called as the work goes on. */
  @Optional(is.function)
  onProgress?: ((progress: JobVerifyProgress) => unknown) | undefined;

  /** Called, and awaited, as each stream ends. */
  @Optional(is.function)
  onResult?: ((result: StreamVerdict) => unknown) | undefined;
}

export class JobVerifyOptions extends JobResyncOptions {
  /** Writes the rows that are wrong. */
  @Optional(is.boolean)
  repair?: boolean | undefined;
}

export class JobCompactOptions extends CompactOptions {
  /** Takes only the streams with these names. */
  @Optional(isNames)
  stream?: string | readonly string[] | undefined;

  /** Called, and awaited, as each stream ends. Without it, a stream that failed is logged as a warning. */
  @Optional(is.function)
  onResult?: ((result: StreamCompaction) => unknown) | undefined;
}

import type {
  JobCompactOptions,
  JobFollowOptions,
  JobResyncOptions,
  JobVerifyOptions,
  RunOptions,
  StatusOptions,
} from './options.js';
import type {
  FollowResult,
  JobResult,
  StreamCompaction,
  StreamPlan,
  StreamResult,
  StreamStatus,
  StreamVerdict,
} from './results.js';

/** The streams of a job file, checked and ready to run. */
export interface Job extends AsyncDisposable {
  /** Runs the streams in turn. One that fails does not stop the others: its result holds the error. */
  run(options?: RunOptions & { dryRun?: false | undefined }): Promise<JobResult>;
  run(options: RunOptions<StreamPlan> & { dryRun: true }): Promise<JobResult<StreamPlan>>;
  run(options?: RunOptions<StreamResult | StreamPlan>): Promise<JobResult<StreamResult | StreamPlan>>;
  /**
   * Follows the change streams side by side until the signal, and runs each other stream once, or by its `every`. One
   * that fails is tried again for as long as any other runs. The call also returns when none does.
   */
  follow(options?: JobFollowOptions): Promise<JobResult<FollowResult>>;
  /** Compares each stream's target with its source, in turn. One that fails does not stop the others. It may run beside `follow`. */
  verify(options?: JobVerifyOptions): Promise<JobResult<StreamVerdict>>;
  /** Makes each stream's target equal to its source again, in turn. A running follower does the work, and this call waits. */
  resync(options?: JobResyncOptions): Promise<JobResult<StreamVerdict>>;
  /** Compacts each stream's Delta table, in turn. A running follower does the work, and this call waits. */
  compact(options?: JobCompactOptions): Promise<JobResult<StreamCompaction>>;
  /** Where each stream stands: its last save, its lag and its runner. It writes nothing. */
  status(options?: StatusOptions): Promise<JobResult<StreamStatus>>;
  /** Closes the job's connections. A later run connects again. */
  close(): Promise<void>;
}

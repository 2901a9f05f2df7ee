import type { Log } from '../support/logger.js';
import { is, Optional } from '../support/options.js';

export class CompactOptions {
  /** Also erases each deleted or replaced value now, with the table's history. A running query or write may fail. */
  @Optional(is.boolean)
  purge?: boolean | undefined;

  /** Stops the call, which then throws the signal's reason. The table stays whole. */
  @Optional(is.signal)
  signal?: AbortSignal | undefined;
}

export interface CompactResult {
  /** How many data files the table's rows were in. */
  readonly filesBefore: number;
  /** How many they are in now. */
  readonly filesAfter: number;
  /** The deleted and replaced rows that the rewritten files held. */
  readonly rowsDropped: number;
  /** The unused data files and deletion vectors that were removed from the folder. */
  readonly filesRemoved: number;
}

/** Keeps a table of files quick to read, and removes what it no longer uses. A missing table is left so. */
export interface Compactor {
  /** Does all that can be done now. */
  compact(options: CompactOptions, log: Log): Promise<CompactResult>;
  /** For a table that gets no writes: does what time has made due. A failure is only a warning. Most calls cost nothing. */
  maintainIfDue(log: Log, signal?: AbortSignal): Promise<void>;
}

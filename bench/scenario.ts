import type { Db } from 'mongodb';

export interface Trial {
  /** The server, with the scenario's database in the path. */
  readonly uri: string;
  readonly size: number;
  /** True in the untimed first round, where a contender can afford to check every value. */
  readonly thorough: boolean;
  /** Times `work`. Call it once, and keep connecting and clean-up outside it. */
  time(work: () => Promise<void>): Promise<void>;
}

/** Does the work once and gives a digest of the data it saw, which must equal that of every other contender. */
export type Contender = (trial: Trial) => Promise<string>;

export interface Scenario {
  readonly description: string;
  readonly defaultSize: number;
  /** Fills an empty database, once for all rounds. */
  load(db: Db, size: number): Promise<void>;
  /** The first is the baseline. Each imports its library itself, so that none pays for another's memory. */
  readonly contenders: Readonly<Record<string, Contender>>;
}

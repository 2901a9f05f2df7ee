import type { Db } from 'mongodb';

export interface Figures {
  readonly seconds?: number;
  readonly peakMB?: number;
  /** The size of the files that were written. */
  readonly outputMB?: number;
}

export interface Trial {
  /** The server, with the scenario's database in the path. */
  readonly uri: string;
  /** A server of the scenario's own, if it has `needsPostgres`. */
  readonly postgresUri: string | undefined;
  /** With `needsS3`, the settings of a store that has the bucket `bench`. */
  readonly s3: object | undefined;
  readonly size: number;
  /** For files that `load` makes for all rounds. It is removed after the scenario. */
  readonly folder: string;
  /** True in the untimed first round, where a contender can afford to hash its rows. */
  readonly thorough: boolean;
  /** Times `work`. Call it once, and keep connecting and clean-up outside it. */
  time<Result>(work: () => Promise<Result>): Promise<Result>;
  /** For a contender that measures itself, whose time is for another number of documents, or that writes files. */
  record(figures: Figures): void;
}

/**
 * Does the work once and gives a digest of the data it saw. Digests are cut at "; ", and must agree in every part that
 * both have. So a contender that decodes nothing can give just the count.
 */
export type Contender = (trial: Trial) => Promise<string>;

/** How many times as fast as another contender one is, and should be. */
export type Comparison = readonly [contender: string, against: string, target?: number];

export interface Scenario {
  readonly description: string;
  readonly defaultSize: number;
  /** Runs only with --long, by name, or with --peers if it has some. */
  readonly isLong?: boolean;
  /** Gives it a mongod of its own, with a cache of this size. */
  readonly cacheGB?: number;
  readonly needsPostgres?: boolean;
  readonly needsS3?: boolean;
  /** Every round checks as much as a checking round would, so there is none. */
  readonly checksEveryRound?: boolean;
  /** Its comparisons are of mongod's CPU seconds, and not of the time. */
  readonly comparesServerCpu?: boolean;
  /** Its digests are what it has measured, so each round's is printed under the table. */
  readonly reportsDigests?: boolean;
  /** Fills an empty database, once for all rounds. */
  load(db: Db, size: number, folder: string): Promise<void>;
  /** Each imports its library itself, so that none pays for another's memory. */
  readonly contenders: Readonly<Record<string, Contender>>;
  /** Contenders outside Node, which run only with --peers. */
  readonly peers?: Readonly<Record<string, Contender>>;
  readonly comparisons: readonly Comparison[];
}

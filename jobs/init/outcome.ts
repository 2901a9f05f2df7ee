import type { Log } from '../../src/support/logger.js';
import type { Destination } from './destination.js';
import type { NewStream } from './streams.js';

export interface InitRequest {
  /** Empty for the whole database. */
  readonly collections: readonly string[];
  readonly except: readonly string[];
  readonly to: string | undefined;
  readonly format: string | undefined;
  readonly dir: string;
  /** The source, if it is not the environment's or the job's. */
  readonly uri: string | undefined;
  readonly database: string | undefined;
  readonly logger: Log;
  readonly signal?: AbortSignal | undefined;
  onProgress?(done: number, total: number): void;
}

export interface AddedStream {
  readonly collection: string;
  readonly schemaFile: string;
  /** A table, a collection or a folder. */
  readonly target: string;
  /** Why it overwrites with a snapshot. Undefined if it follows changes. */
  readonly snapshotBecause: string | undefined;
  /** Whether its source has indexes that its copy in MongoDB will lack. */
  readonly losesIndexes: boolean;
  readonly notes: readonly string[];
}

export interface InitOutcome {
  readonly job: string;
  readonly streams: readonly AddedStream[];
  /** What an update has added to the schemas that the job had. */
  readonly fields: readonly { readonly schemaFile: string; readonly paths: readonly string[] }[];
  /** The variables that the job names in place of a URI with a password. */
  readonly variables: readonly string[];
  /** The packages that the job needs, and that are not installed. */
  readonly install: readonly string[];
  /** Whether any stream of the job follows changes, without which `run --follow` only runs once. */
  readonly canFollow: boolean;
  /** Whether `verify` can compare the target, which it cannot for a folder. */
  readonly canVerify: boolean;
}

export function added(stream: NewStream, { path }: Destination): AddedStream {
  const { collection, schemaFile, snapshotBecause, losesIndexes, notes } = stream;
  const target = path === undefined ? stream.target : `${path}/${stream.target}`;
  return { collection, schemaFile, target, snapshotBecause, losesIndexes, notes };
}

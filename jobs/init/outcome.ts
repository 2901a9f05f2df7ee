import type { InitChoices } from '../../src/databases/connector.js';
import type { NewStream } from './streams.js';

export type AddedStream = Omit<NewStream, 'name' | 'schema' | 'movedId'>;

export interface InitOutcome {
  readonly job: string;
  /** Where a new job writes: a server's URI without its login and options, or a folder. */
  readonly target?: string;
  readonly streams: readonly AddedStream[];
  /** What an update has added to the schemas that the job had, and which of their fields now take more. */
  readonly fields: readonly {
    readonly schemaFile: string;
    readonly paths: readonly string[];
    /** Those of the paths that look like secrets. */
    readonly secrets: readonly string[];
    readonly widened: readonly { readonly path: string; readonly to: string }[];
  }[];
  /** What an update has found that no wider schema takes. */
  readonly unfit?: readonly { readonly collection: string; readonly reason: string }[];
  /** The variables that the job names in place of a URI with a password. */
  readonly variables: readonly string[];
  /** The packages that the job needs, and that are not installed. */
  readonly install: readonly string[];
  /** Whether any stream of the job follows changes, without which `run --follow` only runs once. */
  readonly canFollow: boolean;
  /** Whether `verify` can compare the target, which it cannot for plain files. */
  readonly canVerify: boolean;
  /** When another kind of target would serve better. */
  readonly hint?: string;
}

export function added(stream: NewStream, choices: InitChoices | undefined): AddedStream {
  const { collection, schemaFile, target, snapshotBecause, notes, secrets = [] } = stream;
  const losesIndexes = stream.losesIndexes && !choices?.copyIndexes;
  return { collection, schemaFile, target, snapshotBecause, losesIndexes, notes, secrets };
}

import { basename, resolve } from 'node:path';
import type { Connector, InitChoices } from '../../src/databases/connector.js';
import { absolutePath, schemeOf } from '../../src/support/files.js';
import { fileNames, substituteFor, UniqueNames } from '../../src/support/unique-names.js';
import { STORE_NAME } from '../whole-database.js';
import type { Destination } from './destination.js';
import { namesIn } from './files.js';
import type { CollectionPlan } from './collection-plan.js';

export const JOB_FILE = 'job.yml';
export const SCHEMA_FOLDER = 'schemas';
export const STATE_FOLDER = 'state';

/** A stream that is yet to be written into the job. */
export interface NewStream extends CollectionPlan {
  readonly name: string;
  /** The name of its mark, which is by default its own. */
  readonly mark?: string | undefined;
  /** From the job's folder. */
  readonly schemaFile: string;
  /** A table, a collection, or the path of a folder as the job has it. */
  readonly target: string;
}

/** The names that a job has given out already. */
export interface Taken {
  readonly names: readonly string[];
  /** Without `.json`. */
  readonly schemaFiles: readonly string[];
  readonly targets: readonly string[];
  /** Where the marks are, if the destination holds them. */
  readonly stores: readonly string[];
}

/** Gives each collection a name, a schema file and a target that no other has. */
export async function nameStreams(
  plans: readonly CollectionPlan[],
  destination: Destination,
  dir: string,
  taken: Taken = { names: [], schemaFiles: [], targets: [], stores: [] },
): Promise<NewStream[]> {
  const names = new UniqueNames(taken.names);
  const schemaFiles = fileNames(taken.schemaFiles);
  const nextTarget = await targetNamer(destination, dir, plans, taken);
  // Of "Users" and "users", it is "users" that keeps its name on disk.
  const isLower = ({ collection }: CollectionPlan): number => Number(collection === collection.toLowerCase());
  const streams = new Map<CollectionPlan, NewStream>();
  for (const plan of plans.toSorted((a, b) => isLower(b) - isLower(a))) {
    const { collection } = plan;
    const schemaFile = `${SCHEMA_FOLDER}/${schemaFiles.take(collection)}.json`;
    streams.set(plan, { ...plan, name: names.take(collection), schemaFile, target: nextTarget(collection) });
  }
  return plans.map((plan) => streams.get(plan)!);
}

/** Gives each collection a table or a collection on a server. */
export function nextTarget(
  { init }: Connector,
  targets: readonly string[],
  stores: readonly string[],
  choices: InitChoices = {},
): (collection: string) => string {
  const names = new UniqueNames([...targets, ...stores, STORE_NAME]);
  const next = init?.targetNamer?.(targets, [...stores, STORE_NAME], choices) ?? ((name) => names.take(name));
  // A writer refuses a name that looks like a URL, as a misplaced connection.
  return (name) => next(schemeOf(name) ? substituteFor(name.replace(/:[/\\]*/g, '_'), name) : name);
}

async function targetNamer(
  { connector, path, choices }: Destination,
  dir: string,
  plans: readonly CollectionPlan[],
  { targets, stores }: Taken,
): Promise<(collection: string) => string> {
  if (path === undefined) return nextTarget(connector, targets, stores, choices);
  // A disk that ignores letter case may take another entry of the folder for a collection's own.
  const own = new Set(plans.map(({ collection }) => fileNames([]).take(collection)));
  const entries = schemeOf(path) ? [] : await namesIn(path.startsWith('~') ? absolutePath(path) : resolve(dir, path));
  const names = fileNames([
    ...[...targets, ...stores].map((each) => basename(each)),
    ...entries.filter((name) => !own.has(name)),
    ...(path === '.' ? [JOB_FILE, SCHEMA_FOLDER, STATE_FOLDER] : []),
  ]);
  return (collection) => `${path}/${names.take(collection)}`;
}

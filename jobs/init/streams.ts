import { resolve } from 'node:path';
import { absolutePath } from '../../src/support/files.js';
import { isRemote } from '../../src/targets/files/storage/index.js';
import { STORE_NAME } from '../whole-database.js';
import type { Destination } from './destination.js';
import { namesIn } from './files.js';
import { fileNames, Names, tableNames, tablePart } from './names.js';
import type { CollectionPlan } from './collection-plan.js';

export const JOB_FILE = 'job.yml';
export const SCHEMA_FOLDER = 'schemas';
export const STATE_FOLDER = 'state';

/** A stream that is yet to be written into the job. */
export interface NewStream extends CollectionPlan {
  /** Its name, which is that of its mark too. */
  readonly name: string;
  /** From the job's folder. */
  readonly schemaFile: string;
  /** A table, a collection, or the name of a folder in the destination. */
  readonly target: string;
}

/** The names that a job has given out already. */
export interface Taken {
  readonly names: readonly string[];
  /** Without `.json`. */
  readonly schemaFiles: readonly string[];
  readonly targets: readonly string[];
}

/** Gives each collection a name, a schema file and a target that no other has. */
export async function nameStreams(
  surveys: readonly CollectionPlan[],
  destination: Destination,
  dir: string,
  taken: Taken,
): Promise<NewStream[]> {
  const [names, schemaFiles] = [new Names(taken.names), fileNames(taken.schemaFiles)];
  const nextTarget = targetsIn(destination, [...taken.targets, ...(await strangersIn(destination, dir, surveys))]);
  // Of "Users" and "users", it is "users" that keeps its name on disk.
  const isLower = ({ collection }: CollectionPlan): number => Number(collection === collection.toLowerCase());
  const streams = new Map(
    surveys
      .toSorted((a, b) => isLower(b) - isLower(a))
      .map((survey) => {
        const { collection } = survey;
        const schemaFile = `${SCHEMA_FOLDER}/${schemaFiles.take(collection)}.json`;
        return [survey, { ...survey, name: names.take(collection), schemaFile, target: nextTarget(collection) }];
      }),
  );
  return surveys.map((survey) => streams.get(survey)!);
}

/** What a folder holds under other names than these, which a disk may still take for one of them. */
async function strangersIn(
  destination: Destination,
  dir: string,
  surveys: readonly CollectionPlan[],
): Promise<string[]> {
  if (destination.kind !== 'folder' || isRemote(destination.path)) return [];
  const { path } = destination;
  const own = new Set(surveys.map(({ collection }) => fileNames([]).take(collection)));
  return (await namesIn(path.startsWith('~') ? absolutePath(path) : resolve(dir, path))).filter(
    (name) => !own.has(name),
  );
}

function targetsIn(destination: Destination, taken: readonly string[]): (collection: string) => string {
  if (destination.kind === 'table') {
    const tables = tableNames([...taken, STORE_NAME]);
    const prefix = destination.schema === undefined ? '' : `${tablePart(destination.schema)}.`;
    return (collection) => prefix + tablePart(tables.take(collection));
  }
  const names =
    destination.kind === 'collection'
      ? new Names([...taken, STORE_NAME])
      : fileNames([...taken, ...(destination.path === '.' ? [JOB_FILE, SCHEMA_FOLDER, STATE_FOLDER] : [])]);
  return (collection) => names.take(collection);
}

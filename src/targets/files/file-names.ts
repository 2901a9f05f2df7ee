import { posix } from 'node:path';
import type { Format } from './formats/index.js';
import type { Storage } from './storage/storage.js';

/** At the top or in partition folders. Any other subfolder may be another writer's. */
const OWN = /^(?:[^/=]+=[^/]*\/)*part-[0-9a-f]{24}(?:-\d+)+(?:_\d+)?(?:-v\d+)?\.(\w+)$/;
const DOCUMENTATION = /^(readme|license)\b|\.(md|txt|sql|ya?ml|log)$/i;

/** Whether a file such as a README holds no rows. `base` is its name without folders. */
export function isDocumentation(base: string): boolean {
  return DOCUMENTATION.test(base);
}

/** What the base names of all files of one run start with. */
export function runPrefix(runId: string): string {
  return `part-${runId}-`;
}

/** Whether a writer of this format has made the file, in this release or an earlier one. */
export function isOwnFile(name: string, format: Format): boolean {
  return OWN.exec(name)?.[1] === format;
}

type FileTest = (base: string, name: string) => boolean;

/** The first file that passes the test, at any depth. */
export async function findFile(storage: Storage, test?: FileTest): Promise<string | undefined> {
  for await (const name of storage.walk()) if (!test || test(posix.basename(name), name)) return name;
  return undefined;
}

export async function hasFile(storage: Storage, test?: FileTest): Promise<boolean> {
  return (await findFile(storage, test)) !== undefined;
}

/** The files at any depth whose base names start so. */
export async function filesStartingWith(storage: Storage, prefix: string): Promise<string[]> {
  const names: string[] = [];
  for await (const name of storage.walk()) if (posix.basename(name).startsWith(prefix)) names.push(name);
  return names;
}

export async function removeFilesOfRun(storage: Storage, runId: string): Promise<void> {
  // Unfinished writes go first, so that none becomes a file after the listing.
  await storage.discardUnfinished(runPrefix(runId));
  await storage.remove(await filesStartingWith(storage, runPrefix(runId)));
}

import type { Format } from './formats/index.js';
import type { Storage } from './storage/storage.js';

/** In partition folders only: any other subfolder may be another writer's. */
const OWN = /^(?:[^/=]+=[^/]*\/)*part-[0-9a-f]{24}(?:-\d+)+(?:_\d+)?(?:-v\d+)?\.(\w+)$/;
const FOR_PEOPLE = /^(readme|license)\b|\.(md|txt|sql|ya?ml|log)$/i;

/** By a file's own name. */
export function isNote(file: string): boolean {
  return FOR_PEOPLE.test(file);
}

/** What the names of all files of one run start with. */
export function runPrefixOf(stem: string): string {
  return `${stem.split('-', 2).join('-')}-`;
}

/** Whether a writer of this format has made the file, in this release or an earlier one. */
export function isOwnFile(name: string, format: Format): boolean {
  return OWN.exec(name)?.[1] === format;
}

/** Without its folders. */
export function baseName(name: string): string {
  return name.slice(name.lastIndexOf('/') + 1);
}

/** The files at any depth whose own names start so. */
export async function filesStartingWith(storage: Storage, prefix: string): Promise<string[]> {
  const names: string[] = [];
  for await (const name of storage.walk()) if (baseName(name).startsWith(prefix)) names.push(name);
  return names;
}

export async function findFile(storage: Storage, counts: (name: string) => boolean): Promise<string | undefined> {
  for await (const name of storage.walk()) if (counts(name)) return name;
  return undefined;
}

import { findMicromamba, installedPath, installFromConda, type CondaPackage } from './conda.js';
import { findOnPath, isExecutable } from './executable.js';

export interface FindOptions {
  readonly searchPath?: string;
  readonly log?: (message: string) => void;
}

export interface ServerSource {
  readonly name: string;
  /** What an earlier run fetched from here. */
  cached(): string | undefined | Promise<string | undefined>;
  /** Why this machine cannot fetch from here. */
  readonly obstacle: string | undefined;
  fetch(): Promise<string>;
}

export interface ServerSearch extends FindOptions {
  readonly executable: string;
  /** The server's own makers, who are asked first. */
  readonly makers?: ServerSource;
  readonly conda: CondaPackage;
  /** Whether an executable on the PATH will do. */
  readonly isUsable?: (path: string) => boolean;
  /** What to do when nothing works. */
  readonly remedy: string;
}

/** Takes the executable from the PATH, or from an earlier run, or from the first source that gives it. */
export async function findServer(search: ServerSearch): Promise<string> {
  const { executable, makers, searchPath = process.env.PATH ?? '', log = console.error } = search;
  const onPath = findOnPath(executable, searchPath);
  if (onPath && (search.isUsable?.(onPath) ?? true)) return onPath;

  const sources = [...(makers ? [makers] : []), condaSource(search.conda, findMicromamba(searchPath))];
  const failures: string[] = [];
  for (const source of sources) {
    const cached = await source.cached();
    if (cached) return cached;
  }
  for (const source of sources) {
    try {
      if (source.obstacle) throw new Error(source.obstacle);
      log(`Fetching ${executable} from ${source.name}. It is kept for later runs.`);
      return await source.fetch();
    } catch (error) {
      failures.push(`  ${source.name}: ${(error as Error).message}`);
    }
  }
  const cause = `There is no ${executable} on the PATH or in the cache, and none could be fetched.`;
  throw new Error([cause, ...failures, search.remedy].join('\n'));
}

function condaSource(wanted: CondaPackage, micromamba: string | undefined): ServerSource {
  return {
    name: 'conda-forge',
    cached: () => [installedPath(wanted)].find(isExecutable),
    obstacle: micromamba ? undefined : 'needs micromamba on the PATH, on Linux or macOS',
    fetch: () => installFromConda(micromamba!, wanted),
  };
}

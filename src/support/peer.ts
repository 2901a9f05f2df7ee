import { createRequire } from 'node:module';
import { ConfigError } from './errors.js';

const load = createRequire(import.meta.url);

/** Loads an optional peer when it is first needed. `packages` is what to install, and `pick` may choose another of its files. */
export function loadPeer<Module>(
  name: string,
  purpose: string,
  packages: readonly string[] = [name],
  pick: (entry: string) => string = (entry) => entry,
): Module {
  try {
    for (const needed of packages) load.resolve(needed);
  } catch (cause) {
    throw new ConfigError(
      `${purpose} needs ${packages.join(' and ')}, which tidemark does not install. Run: npm install ${packages.join(' ')}`,
      { cause },
    );
  }
  return load(pick(load.resolve(name)));
}

export function isRequired(file: string): boolean {
  return file in load.cache;
}

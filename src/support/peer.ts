import { createRequire } from 'node:module';
import { ConfigError } from './errors.js';
import { hasCode } from './files.js';

const load = createRequire(import.meta.url);

/** Loads an optional peer when it is first needed. `packages` is what to install, and `pick` may choose another of its files. */
export function loadPeer<Module>(
  name: string,
  purpose: string,
  packages: readonly string[] = [name],
  pick?: (entry: string) => string,
): Module {
  try {
    for (const other of packages) if (other !== name) load(other);
    // A peer inside a bundle has no path, so only `pick` asks for one.
    return load(pick ? pick(load.resolve(name)) : name);
  } catch (cause) {
    const isMissing = (needed: string): boolean => (cause as Error).message.includes(`'${needed}'`);
    if (!hasCode(cause, 'MODULE_NOT_FOUND', 'ERR_MODULE_NOT_FOUND') || !packages.some(isMissing)) throw cause;
    const forBundles = pick ? `A bundle needs ${name} as an external, in a node_modules beside it. ` : '';
    throw new ConfigError(
      `${purpose} needs ${packages.join(' and ')}, which tidemark does not install. ${forBundles}Run: npm install ${packages.join(' ')}`,
      { cause },
    );
  }
}

export function isRequired(file: string): boolean {
  return file in load.cache;
}

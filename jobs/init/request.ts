import type { InitChoices } from '../../src/databases/connector.js';
import type { MongoDB } from '../../src/databases/mongodb.js';
import { listCollections, type CollectionInfo } from '../../src/mongodb/catalog.js';
import { ConfigError } from '../../src/support/errors.js';
import type { Log } from '../../src/support/logger.js';
import { quote, suggest } from '../../src/support/text.js';
import { isInternal } from '../whole-database.js';

export interface InitRequest extends InitChoices {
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

export function isAskedFor(name: string, { collections, except }: InitRequest): boolean {
  return (collections.length === 0 || collections.includes(name)) && !except.includes(name);
}

/** The user's collections and views, in the order of their names. Throws unless each that the request names is among them. */
export async function collectionsOf(
  mongo: MongoDB,
  { collections: named, except, logger }: InitRequest,
): Promise<CollectionInfo[]> {
  const found = (await listCollections(mongo))
    .filter(({ name }) => !isInternal(name))
    .sort((a, b) => (a.name < b.name ? -1 : 1));
  const names = found.map(({ name }) => name);
  if (names.length === 0) {
    const message = `The database ${quote(mongo.database)} has no collections. If it should have, check its name and the user's privileges.`;
    if (named.length > 0) throw new ConfigError(message);
    logger.warn(message, 'sourceMissing', { collections: [] });
  }
  for (const name of [...named, ...except]) {
    if (isInternal(name) && named.includes(name))
      throw new ConfigError(
        `${quote(name)} is MongoDB's or tidemark's own collection, and is not copied. Leave it out.`,
      );
    if (!isInternal(name) && names.length > 0 && !names.includes(name))
      throw new ConfigError(
        `The database ${quote(mongo.database)} has no collection ${quote(name)}. ${suggest(name, names)}`,
      );
  }
  return found;
}

import { MongoDB } from '../../src/databases/mongodb.js';
import type { Postgres } from '../../src/databases/postgres.js';
import { describeCollection, listCollections, type CollectionInfo } from '../../src/mongodb/catalog.js';
import { Source } from '../../src/mongodb/source.js';
import { parseTableName, qualified } from '../../src/postgres/names.js';
import { ConfigError, TidemarkError } from '../../src/support/errors.js';
import type { Log } from '../../src/support/logger.js';
import { loadPeer } from '../../src/support/peer.js';
import { messageOf, quote } from '../../src/support/text.js';
import { isRemote } from '../../src/targets/files/storage/index.js';
import { isSameCollection } from '../../src/targets/origin.js';
import { listed } from '../whole-database.js';
import type { Destination } from './destination.js';
import type { NewStream } from './streams.js';

function packagesFor(destination: Destination): string[] {
  if (destination.kind !== 'folder') return destination.kind === 'table' ? ['pg', 'pg-copy-streams'] : [];
  return [
    ...(isRemote(destination.path) ? ['@aws-sdk/client-s3'] : []),
    ...(destination.format === 'arrow' ? ['apache-arrow'] : []),
  ];
}

/** The optional packages that the job needs, and that are not installed. */
export function missingPackages(destination: Destination): string[] {
  return packagesFor(destination).filter((name) => {
    try {
      loadPeer(name, 'The job');
      return false;
    } catch (error) {
      if (error instanceof ConfigError) return true;
      throw error;
    }
  });
}

/** One server has many addresses, so this asks both about one of the source's `collections`. */
export async function refuseSourceAsTarget(
  source: MongoDB,
  collections: readonly CollectionInfo[],
  target: MongoDB,
): Promise<void> {
  if (target.database !== source.database) return;
  const { name } = collections.find(({ info }) => info?.uuid) ?? collections[0];
  const twin = await describeCollection(target, name);
  if (!twin || !(await isSameCollection(new Source(source, name, {}), new Source(target, name, {}), twin))) return;
  throw new ConfigError(
    `The target is the source itself, the database ${quote(source.database)} on the same server. Name another database as the target.`,
  );
}

async function existingTables(postgres: Postgres, targets: readonly string[]): Promise<string[]> {
  const action = 'reach PostgreSQL';
  const names = targets.map((target) => qualified(parseTableName(target, 'init')));
  const question =
    'select target from unnest($1::text[], $2::text[]) as t (target, name) where to_regclass(name) is not null';
  const { rows } = await postgres
    .use(action, (client) => client.query<{ target: string }>(question, [targets, names]))
    .catch((error) => Promise.reject(postgres.failure(error, action)));
  return rows.map(({ target }) => target);
}

async function existingCollections(mongo: MongoDB, targets: readonly string[]): Promise<string[]> {
  return (await listCollections(mongo)).map(({ name }) => name).filter((name) => targets.includes(name));
}

/** A target that is out of reach is only a warning, since a job may be written on one machine and run on another. */
export async function warnOfExisting(
  database: MongoDB | Postgres,
  streams: readonly NewStream[],
  logger: Log,
): Promise<void> {
  const targets = streams.map(({ target }) => target);
  try {
    const names = await (database instanceof MongoDB
      ? existingCollections(database, targets)
      : existingTables(database, targets));
    if (names.length === 0) return;
    logger.warn(
      `The target has ${listed(names)} already. A run writes into what is there, and a stream that overwrites empties it first. To keep one as it is, give its stream another target.`,
    );
  } catch (error) {
    if (!(error instanceof TidemarkError)) throw error;
    logger.warn(`The target could not be checked, and a run will need it: ${messageOf(error)}.`);
  }
}

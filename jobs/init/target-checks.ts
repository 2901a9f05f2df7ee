import type { Connector, ServerConnection } from '../../src/databases/connector.js';
import type { MongoDB } from '../../src/databases/mongodb.js';
import type { CollectionInfo } from '../../src/mongodb/catalog.js';
import { Source } from '../../src/mongodb/source.js';
import { addressedTo, ConfigError, TidemarkError } from '../../src/support/errors.js';
import type { Log } from '../../src/support/logger.js';
import { loadPeer } from '../../src/support/peer.js';
import { messageOf, quote } from '../../src/support/text.js';
import { JOB } from '../../src/support/wording.js';
import { listed } from '../whole-database.js';
import type { Destination } from './destination.js';
import type { NewStream } from './streams.js';

/** The optional packages that the job needs, and that are not installed. */
export function missingPackages(destination: Destination): string[] {
  return (destination.connector.init?.packages?.(destination) ?? []).filter((name) => {
    try {
      loadPeer(name, 'The job');
      return false;
    } catch (error) {
      if (error instanceof ConfigError) return true;
      throw error;
    }
  });
}

export async function refuseSourceAsTarget(
  source: MongoDB,
  collections: readonly CollectionInfo[],
  { init }: Connector,
  target: ServerConnection,
): Promise<void> {
  if (collections.length === 0) return;
  const { name } = collections.find(({ info }) => info?.uuid) ?? collections[0];
  if (!(await init?.holdsSource?.(target, new Source(source, name, {})))) return;
  throw new ConfigError(
    `The target is the source itself, the database ${quote(source.database)} on the same server. Name another database as the target.`,
    { reason: 'targetIsSource', facts: { database: source.database } },
  );
}

/** A target that is out of reach is only a warning, since a job may be written on one machine and run on another. */
export async function warnOfExisting(
  { init }: Connector,
  connection: ServerConnection,
  streams: readonly NewStream[],
  logger: Log,
): Promise<void> {
  const names = streams.map(({ target }) => target);
  try {
    const targets = (await init?.existing?.(connection, names)) ?? [];
    if (targets.length === 0) return;
    logger.warn(
      `The target has ${listed(targets)} already. A run writes into what is there, and a stream that overwrites empties it first. To keep one as it is, give its stream another target.`,
      'targetExists',
      { targets },
    );
  } catch (error) {
    if (!(error instanceof TidemarkError)) throw error;
    const fault = messageOf(addressedTo(error, JOB));
    logger.warn(`The target could not be checked, and a run will need it: ${fault}.`, 'targetUnchecked');
  }
}

import { ReadPreference, type Document } from 'mongodb';
import type { Provenance } from '../batch/frame-source.js';
import { describeCollection, listCollections, type CollectionInfo } from '../mongodb/catalog.js';
import type { Source } from '../mongodb/source.js';
import { ConfigError } from '../support/errors.js';
import { printable, quote, suggest } from '../support/text.js';

/** What the source of a frame is on its server. */
export interface Origin extends Provenance {
  /** What the reader names. Undefined if there is no such thing. */
  readonly named: CollectionInfo | undefined;
  /** The collection that holds the documents, beneath any views. */
  readonly base: CollectionInfo | undefined;
  readonly baseName: string;
}

export async function originOf(provenance: Provenance): Promise<Origin> {
  const { connection, collection } = provenance.source;
  const named = await describeCollection(connection, collection);
  let [base, baseName] = [named, collection];
  while (base?.type === 'view' && base.options) {
    const beneath: string = base.options.viewOn;
    [base, baseName] = [await describeCollection(connection, beneath), beneath];
  }
  return { ...provenance, named, base, baseName };
}

/** MongoDB reads a misspelt collection as an empty one. */
export async function refuseMissingSource({ source, named, base, baseName }: Origin, target: string): Promise<void> {
  if (base) return;
  const { connection } = source;
  const names = (await listCollections(connection).catch(() => [])).map(({ name }) => name);
  const remedy = names.length > 0 ? suggest(baseName, names) : 'That database has no collections: check its name.';
  const view = named ? `, on which the view ${quote(named.name)} rests` : '';
  throw new ConfigError(
    `${printable(target)} was not overwritten, because the source does not exist: ${printable(connection.database)} has no collection ${quote(baseName)}${view}. ${remedy}`,
  );
}

/** By UUID, since one server has many addresses. For a user who may not see that, by what the servers say of themselves. */
export async function isReadFrom({ source, base }: Origin, target: Source, existing: CollectionInfo): Promise<boolean> {
  if (base?.name !== existing.name || source.connection.database !== target.connection.database) return false;
  if (base.info?.uuid && existing.info?.uuid) return String(base.info.uuid) === String(existing.info.uuid);
  const [from, to] = await Promise.all(
    [source, target].map((side) => side.command({ hello: 1 }, ReadPreference.primaryPreferred)),
  );
  return deploymentOf(from) === deploymentOf(to);
}

/** A router does not name its cluster, so any two may be one. */
function deploymentOf({ msg, setName, hosts, topologyVersion }: Document): string {
  return msg ?? (setName ? `${setName}/${hosts}` : String(topologyVersion?.processId));
}

import { ReadPreference, type Document } from 'mongodb';
import type { Provenance } from '../../batch/frame-source.js';
import { describeCollection, suggestCollection, type CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import { ConfigError } from '../../support/errors.js';
import { isObject } from '../../support/options.js';
import { printable, quote } from '../../support/text.js';
import type { SourceFacts } from '../destination.js';
import type { ReadFrom } from '../target.js';

/** The source as the driver knows it. */
export interface ReaderFacts extends SourceFacts {
  readonly from: ReadFrom;
  /** Undefined in a dry run. */
  readonly provenance?: Provenance;
  /** Asks the server at most once. Undefined in a dry run. */
  readonly origin?: () => Promise<Origin>;
}

/** Only for a destination that may be the source itself. */
export function readerOf(source: SourceFacts | undefined): ReaderFacts | undefined {
  return source as ReaderFacts | undefined;
}

/** What the source of a frame is on its server. */
export interface Origin extends Provenance {
  /** What the reader names. Undefined if there is no such thing. */
  readonly named: CollectionInfo | undefined;
  /** The collection that holds the documents, beneath any views. */
  readonly base: CollectionInfo | undefined;
}

export async function originOf(provenance: Provenance): Promise<Origin> {
  return { ...provenance, ...(await collectionsOf(provenance.source)) };
}

export async function collectionsOf({ connection, collection }: Source): Promise<Pick<Origin, 'named' | 'base'>> {
  const named = await describeCollection(connection, collection);
  let base = named;
  while (base?.type === 'view' && base.options) base = await describeCollection(connection, base.options.viewOn);
  return { named, base };
}

/** The collections that stages bring in, at any depth. */
function joinedBy(stages: unknown): { name: string; stage: string }[] {
  if (!Array.isArray(stages)) return [];
  return stages.filter(isObject).flatMap((each) => {
    const [[stage, body] = ['', undefined]] = Object.entries(each);
    const parts: Document = isObject(body) ? body : { coll: body };
    if (stage === '$facet') return Object.values(parts).flatMap(joinedBy);
    if (!['$unionWith', '$lookup', '$graphLookup'].includes(stage)) return [];
    const name: unknown = parts.coll ?? parts.from;
    return [...(typeof name === 'string' ? [{ name, stage }] : []), ...joinedBy(parts.pipeline)];
  });
}

/** MongoDB reads a misspelt collection as an empty one, also in a stage or beneath a view. */
export async function refuseMissingSource({ source, query }: ReadFrom, target: string): Promise<void> {
  const { connection, collection } = source;
  // The loop also visits what is added during it.
  const roles = new Map([[collection, '']]);
  const add = (name: string, role: string): unknown => roles.has(name) || roles.set(name, role);
  for (const { name, stage } of joinedBy(query?.stages)) add(name, `, which the pipeline's ${stage} reads`);
  for (const [name, role] of roles) {
    const found = await describeCollection(connection, name);
    if (!found) {
      const remedy = await suggestCollection(connection, name);
      throw new ConfigError(
        `${printable(target)} was not overwritten, because the source does not exist: ${printable(connection.database)} has no collection ${quote(name)}${role}. ${remedy}`,
        { reason: 'sourceMissing', facts: { source: name, target } },
      );
    }
    if (found.type !== 'view' || !found.options) continue;
    for (const beneath of [found.options.viewOn, ...joinedBy(found.options.pipeline).map((each) => each.name)])
      add(beneath, `, on which the view ${quote(name)} rests`);
  }
}

/** By UUID, since one server has many addresses. For a user who may not see that, by what the servers say of themselves. */
export async function isReadFrom({ source, base }: Origin, target: Source, existing: CollectionInfo): Promise<boolean> {
  if (base?.name !== existing.name || source.connection.database !== target.connection.database) return false;
  if (base.info?.uuid && existing.info?.uuid) return String(base.info.uuid) === String(existing.info.uuid);
  return isOneDeployment(source, target);
}

/** Like `isReadFrom`, for a collection. A copy that was restored from the source's backup has its UUID, and is another. */
export async function isSameCollection(source: Source, target: Source, existing: CollectionInfo): Promise<boolean> {
  if (source.collection !== target.collection || source.connection.database !== target.connection.database)
    return false;
  const uuid = existing.info?.uuid;
  if (uuid && !(source.identity ?? (await source.identify()))?.endsWith(String(uuid))) return false;
  return isOneDeployment(source, target);
}

async function isOneDeployment(source: Source, target: Source): Promise<boolean> {
  const [from, to] = await Promise.all(
    [source, target].map((side) => side.command({ hello: 1 }, ReadPreference.primaryPreferred)),
  );
  return deploymentOf(from) === deploymentOf(to);
}

/** A router does not name its cluster, so any two may be one. */
function deploymentOf({ msg, setName, hosts, topologyVersion }: Document): string {
  return msg ?? (setName ? `${setName}/${hosts}` : String(topologyVersion?.processId));
}

import type { Document } from 'mongodb';
import type { RawDocuments } from '../../src/bson/documents.js';
import type { Connector } from '../../src/databases/connector.js';
import type { MongoDB } from '../../src/databases/mongodb.js';
import { indexesOf, type CollectionInfo } from '../../src/mongodb/catalog.js';
import { isRouter } from '../../src/mongodb/sharding.js';
import { Source } from '../../src/mongodb/source.js';
import { RESCUED_NAME } from '../../src/schema/infer.js';
import { Schema } from '../../src/schema/schema.js';
import { t } from '../../src/schema/t.js';
import { anySignal } from '../../src/support/abort.js';
import { addressedTo, ConnectionError, TidemarkError } from '../../src/support/errors.js';
import { sideBySide } from '../../src/support/side-by-side.js';
import { messageOf, quote } from '../../src/support/text.js';
import { UniqueNames } from '../../src/support/unique-names.js';
import { JOB } from '../../src/support/wording.js';
import { idsAcrossShards, idsOfCollection, idsOfView } from './ids.js';
import type { InitRequest } from './request.js';
import { fieldsFor, sample, sampledFields, typeIn, widenedFor } from './schemas.js';
import { secretsIn, secretsNote } from './secrets.js';

const AT_ONCE = 8;
const SHARED_IDS = 'Changes are applied by _id, which its shards repeat';
const UNCHECKED_IDS =
  'It is too large to check whether two shards have the same _id. Such documents would become one row, and verify warns of them.';

/** How one collection is to be copied. */
export interface CollectionPlan {
  readonly collection: string;
  readonly schema: Schema;
  /** Why its changes cannot be followed, as a sentence. Undefined if they can. */
  readonly snapshotBecause: string | undefined;
  /** The field that takes the place of an `_id` which cannot be the target's key. */
  readonly movedId: string | undefined;
  /** Whether it has indexes that a copy in MongoDB will lack. */
  readonly losesIndexes: boolean;
  /** The paths of fields that look like secrets. Older records lack it. */
  readonly secrets?: readonly string[];
  readonly notes: readonly string[];
}

export type Sampler = InitRequest & { readonly mongo: MongoDB };

/** Works on a few collections at once, and keeps their order. The first error ends it, with its collection's name. */
export async function eachCollection<Item extends { readonly name: string }, Result>(
  { mongo, signal, onProgress }: Sampler,
  items: readonly Item[],
  work: (source: Source, item: Item) => Promise<Result>,
): Promise<Result[]> {
  const results: Result[] = [];
  const failure = new AbortController();
  const settings = { signal: anySignal(failure.signal, signal) };
  let done = 0;
  await sideBySide([...items.entries()], AT_ONCE, async ([index, item]) => {
    try {
      results[index] = await work(new Source(mongo, item.name, settings), item);
      onProgress?.(++done, items.length);
    } catch (cause) {
      const fault = `${quote(item.name)} could not be read, so nothing was written: ${messageOf(addressedTo(cause, JOB))}. Mend that, or leave it out with --except.`;
      failure.abort(
        cause instanceof TidemarkError
          ? new ConnectionError(fault, { cause, facts: { collection: item.name } })
          : cause,
      );
      throw failure.signal.reason;
    }
  });
  return results;
}

function whyNoChanges({ type, info }: CollectionInfo, hello: Document): string | undefined {
  if (type === 'view') return 'A view has no change stream';
  if (type === 'timeseries') return 'A time series has no change stream';
  if (hello.setName === undefined && !isRouter(hello)) return 'A standalone server has no change stream';
  return info?.uuid ? undefined : 'Following changes needs the privilege listCollections, which this user lacks';
}

export function helloOf(mongo: MongoDB): Promise<Document> {
  return mongo.use('check the server', ({ db }) => db.command({ hello: 1 }, { readPreference: 'primaryPreferred' }));
}

export async function planCollections(
  sampler: Sampler,
  collections: readonly CollectionInfo[],
  connector: Connector,
  stages: readonly Document[] = [],
): Promise<CollectionPlan[]> {
  const hello = await helloOf(sampler.mongo);
  return eachCollection(sampler, collections, (source, info) => planCollection(source, info, hello, connector, stages));
}

export async function planCollection(
  source: Source,
  info: CollectionInfo,
  hello: Document,
  connector: Connector,
  stages: readonly Document[],
): Promise<CollectionPlan> {
  const { name, type } = info;
  const across = isRouter(hello) && type === 'collection' ? await idsAcrossShards(source) : 'unique';
  const snapshotBecause = across === 'repeated' ? SHARED_IDS : whyNoChanges(info, hello);
  const documents: RawDocuments[] = [];
  const sampled = await sample(source, stages, connector.init?.typeFor && documents);
  const ids = await (type === 'collection' ? idsOfCollection(source) : idsOfView(source));
  const { fields: chosen, notes } = fieldsFor(connector, sampled);
  const inferred = sampledFields(connector, sampled);
  const fields = widenedFor(documents, chosen, inferred);
  const secrets = secretsIn(inferred, sampled.seen);
  if (secrets.length > 0) notes.push(secretsNote(secrets));
  const isKey = snapshotBecause === undefined || (ids.areKeys && across !== 'repeated');
  let movedId: string | undefined;
  if (ids.type) {
    if (!isKey && connector.capabilities.hasKey) {
      movedId = new UniqueNames([...sampled.seen.fields.keys(), ...fields.map(({ name }) => name)]).take('_sourceId');
      notes.push(`Its _id repeats or is null, and so cannot be a key. It is copied as ${movedId}.`);
    }
    const id = typeIn(connector, ids.type);
    fields.unshift({ name: movedId ?? '_id', type: isKey ? id : id.nullable().optional() });
  }
  if (across === 'unchecked') notes.push(UNCHECKED_IDS);
  const schema = new Schema([...fields, { name: RESCUED_NAME, type: t.rescued() }]).exact();
  const losesIndexes =
    connector.capabilities.storesDocuments &&
    (await indexesOf(source)).some(({ name, clustered }) => name !== '_id_' && !clustered);
  return { collection: name, schema, snapshotBecause, movedId, losesIndexes, secrets, notes };
}

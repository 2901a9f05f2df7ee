import { Tag, UUID_SUBTYPE } from '../../src/bson/tags.js';
import { readDocument } from '../../src/bson/values.js';
import { shardingOf } from '../../src/mongodb/sharding.js';
import type { Source } from '../../src/mongodb/source.js';
import type { DataType } from '../../src/schema/data-type.js';
import { PLACEHOLDER, t } from '../../src/schema/t.js';
import type { Fields } from '../../src/support/objects.js';

/** What all the ids of a source are like, and not only those of a sample. */
export interface Ids {
  /** Undefined if no document has an id. */
  readonly type: DataType | undefined;
  /** Whether each document has an id of its own that is not null, as a write of a snapshot needs. */
  readonly areKeys: boolean;
}

/** Every target holds the times within this many milliseconds of 1970. PostgreSQL's begin in 4714 BC. */
const USUAL_MS = 2e14;
/** The server groups the ids to find a repeat, which takes too long for more. */
const MAX_GROUPED = 10_000_000;

/** The id's BSON type, with the values set apart that the usual type would not hold in every target. */
const ID_TYPE = {
  $let: {
    vars: { type: { $type: '$_id' } },
    in: {
      $switch: {
        branches: [
          // The next id may need more than 32 bits, and would stop the stream.
          { case: { $eq: ['$$type', 'int'] }, then: 'long' },
          {
            case: { $eq: ['$$type', 'string'] },
            then: { $cond: [{ $lt: [{ $indexOfBytes: ['$_id', '\0'] }, 0] }, 'string', 'other'] },
          },
          {
            case: { $eq: ['$$type', 'date'] },
            then: { $cond: [{ $lt: [{ $abs: { $toDouble: '$_id' } }, USUAL_MS] }, 'date', 'other'] },
          },
        ],
        default: '$$type',
      },
    },
  },
};

const TYPES = new Map<string, DataType>([
  ['objectId', t.objectId()],
  ['string', t.string()],
  ['long', t.long()],
  ['date', t.timestamp()],
]);

function typeFor(types: readonly unknown[]): DataType {
  return TYPES.get(types.join()) ?? t.any();
}

async function groupsOf(source: Source, stages: Fields[]): Promise<Fields[]> {
  const groups: Fields[] = [];
  for await (const { input, starts } of source.replies({ filter: {}, stages, allowDiskUse: true }))
    groups.push(...starts.map((start) => readDocument(input, start)));
  return groups;
}

/** The index on `_id` is ordered by type, so its two ends tell whether all ids have one. */
export async function idsOfCollection(source: Source): Promise<Ids> {
  const [first, last] = await Promise.all(
    ([1, -1] as const).map(async (_id) => {
      const end = await source.first({ filter: {}, sort: { _id }, projection: { _id: 1 } });
      const span = end?.input.field(end.starts[0], '_id');
      if (!end || !span) return undefined;
      // Binary values are ordered by length, and then by subtype.
      const isUuid =
        span.tag === Tag.Binary && span.end - span.at === 21 && end.input.bytes[span.at + 4] === UUID_SUBTYPE;
      return isUuid ? 'uuid' : span.tag === Tag.Int64 ? Tag.Int32 : span.tag;
    }),
  );
  if (first === undefined && last === undefined) return { type: PLACEHOLDER, areKeys: true };
  if (first !== last || first === Tag.Null)
    return { type: t.any(), areKeys: !(await source.first({ filter: { _id: null }, projection: { _id: 1 } })) };
  if (first === Tag.ObjectId) return { type: t.objectId(), areKeys: true };
  if (first === 'uuid') return { type: t.uuid(), areKeys: true };
  if (first !== Tag.Int32 && first !== Tag.String && first !== Tag.Date) return { type: t.any(), areKeys: true };
  // A fraction may lie between two whole numbers. The sort makes the server read the index, and no document.
  const groups = await groupsOf(source, [
    { $sort: { _id: 1 } },
    { $project: { _id: 1 } },
    { $group: { _id: ID_TYPE } },
  ]);
  return { type: typeFor(groups.map(({ _id }) => _id)), areKeys: true };
}

/** Each shard keeps only its own ids apart, unless `_id` is the whole shard key. For a source behind a router. */
export async function idsAcrossShards(source: Source): Promise<'unique' | 'repeated' | 'unchecked'> {
  const sharding = await shardingOf(source.connection, source.collection);
  if (!sharding || sharding.key?.join() === '_id') return 'unique';
  if ((await source.estimatedCount()) > MAX_GROUPED) return 'unchecked';
  const repeats = await groupsOf(source, [
    { $group: { _id: '$_id', count: { $sum: 1 } } },
    { $match: { count: { $gt: 1 } } },
    { $limit: 1 },
  ]);
  return repeats.length > 0 ? 'repeated' : 'unique';
}

/** A view or a time series has no index on `_id`, and may repeat an id or lack one. So it is read whole. */
export async function idsOfView(source: Source): Promise<Ids> {
  const groups = await groupsOf(source, [
    { $group: { _id: '$_id', count: { $sum: 1 }, types: { $addToSet: ID_TYPE } } },
    { $unwind: '$types' },
    { $group: { _id: '$types', maxCount: { $max: '$count' } } },
  ]);
  const types = groups.map(({ _id }) => _id);
  if (types.join() === 'missing') return { type: undefined, areKeys: false };
  const areKeys = groups.every(({ _id, maxCount }) => Number(maxCount) === 1 && _id !== 'null' && _id !== 'missing');
  return { type: typeFor(types), areKeys };
}

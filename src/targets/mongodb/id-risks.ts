import { isDeepStrictEqual } from 'node:util';
import { Tag } from '../../bson/tags.js';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import { keepsId, stageName } from '../../mongodb/stages.js';
import type { DataType } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import type { Origin } from '../origin.js';

/** A reason why two rows of a frame may have one `_id`. */
export interface IdRisk {
  /** Finishes "because …". */
  readonly cause: string;
  /** Whether the two may well lie in different windows or partitions. */
  readonly spansWrites: boolean;
}

const ONLY_PICK = ['$sort', '$limit', '$skip', '$geoNear', '$search', '$vectorSearch', '$setWindowFields'];
/** Types that take a value as it is or not at all, unless they coerce. */
const EXACT = ['objectId', 'uuid', 'boolean', 'byte', 'short', 'integer', 'long', 'double', 'decimal', 'day', 'any'];
const NUMBERS = [Tag.Int32, Tag.Int64, Tag.Double, Tag.Decimal];
/** For a type, the groups of BSON types within each of which it keeps all values apart. */
const KEPT_APART: Partial<Record<string, readonly (readonly number[])[]>> = {
  string: [[Tag.String], [Tag.ObjectId]],
  objectId: [[Tag.ObjectId]],
  timestamp: [[Tag.Date]],
  integer: [NUMBERS],
  long: [NUMBERS],
};

export function idTypeOf({ fields }: Schema): DataType | undefined {
  return fields.find(({ name }) => name === '_id')?.type;
}

function leavesOf(type: DataType): DataType[] {
  const { shape } = type;
  if (shape.kind === 'struct') return shape.fields.flatMap((field) => leavesOf(field.type));
  return 'element' in shape ? leavesOf(shape.element) : [type];
}

/** The index on `_id` is ordered by type, so its two ends tell whether all ids have one. */
async function keepsIdsApart(type: DataType, source: Source): Promise<boolean> {
  if (!type.coerces && EXACT.includes(type.shape.kind)) return true;
  const groups = KEPT_APART[type.shape.kind];
  if (!groups) return false;
  const ends = await Promise.all(
    ([1, -1] as const).map((_id) => source.first({ filter: {}, sort: { _id }, projection: { _id: 1 } })),
  );
  const tags = ends.map((end) => end?.input.field(end.starts[0], '_id')?.tag);
  return groups.some((group) => tags.every((tag) => tag === undefined || group.includes(tag)));
}

/** Undefined for a plain copy of a collection, whose ids need no watching. */
export async function idRiskOf(origin: Origin, written: Schema): Promise<IdRisk | undefined> {
  const { source, named, base, query, schema, steps } = origin;
  if (!named || !query) return undefined;
  const [read, type] = [idTypeOf(schema), idTypeOf(written)!];
  if (steps.includes('cast') && !steps.includes('map') && read !== type) {
    const isSafe = String(read) === 'objectId' && !read!.coerces && String(type) === 'string';
    if (!isSafe) return { cause: `the cast to ${type} can make one _id of two`, spansWrites: true };
  }
  const last = query.stages?.findLast((stage) => !keepsId(stage) && !ONLY_PICK.includes(stageName(stage)));
  if (last) return { cause: `the pipeline's ${stageName(last)} can repeat an _id`, spansWrites: false };
  if (base?.type === 'timeseries') return { cause: 'a time series can repeat an _id', spansWrites: true };
  if (named.type === 'view') return { cause: 'a view can repeat an _id', spansWrites: false };
  if (read && !(await keepsIdsApart(read, source))) {
    const converts = leavesOf(read).some(({ coerces, shape }) => coerces || shape.kind === 'float');
    return {
      cause: `reading _id as ${read} can make one of two, which t.any() would keep apart`,
      spansWrites: converts || read.shape.kind === 'string',
    };
  }
  return steps.includes('map') ? { cause: 'map() can repeat an _id', spansWrites: false } : undefined;
}

/** Whether the target's collation may hold two ids equal that the source holds apart. */
export function foldsIds({ named }: Origin, target: CollectionInfo | undefined, written: Schema): boolean {
  const collation = target?.options?.collation;
  if (!collation || isDeepStrictEqual(collation, named?.options?.collation)) return false;
  return leavesOf(idTypeOf(written)!).some(({ shape }) => shape.kind === 'string' || shape.kind === 'any');
}

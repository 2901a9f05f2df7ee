import { spanAt } from '../../bson/documents.js';
import { Tag } from '../../bson/tags.js';
import type { Query } from '../../mongodb/query.js';
import type { Source } from '../../mongodb/source.js';
import { keepsId, stageName, worksByDocument } from '../../mongodb/stages.js';
import type { DataType } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import { spelling } from '../../schema/spelling.js';
import type { Fields } from '../../support/objects.js';
import { printable } from '../../support/text.js';
import type { Wording } from '../../support/wording.js';
import { EXACT, leavesOf, mayConvert, typeAt } from '../id-types.js';
import type { Origin } from './origin.js';

/** A reason why two rows of a frame may have one id. */
export interface IdRisk {
  /** Finishes "because …". */
  readonly cause: Wording;
  /** Whether the two may well lie in different windows or partitions. */
  readonly spansWrites: boolean;
  /** An exact check, which is costly and so is made only after rows have matched. False rules the risk out. */
  isReal?(): Promise<boolean>;
}

const ONLY_PICK = ['$sort', '$limit', '$skip', '$geoNear', '$search', '$vectorSearch', '$setWindowFields'];
const NUMBERS = [Tag.Int32, Tag.Int64, Tag.Double, Tag.Decimal];
/** For a type, the groups of BSON types within each of which it keeps all values apart. */
const KEPT_APART: Partial<Record<string, readonly (readonly number[])[]>> = {
  string: [[Tag.String], [Tag.ObjectId], [Tag.Int32, Tag.Int64]],
  objectId: [[Tag.ObjectId]],
  timestamp: [[Tag.Date]],
  integer: [NUMBERS],
  long: [NUMBERS],
};

/** How many of the source's first documents stand for those of earlier windows. */
const EARLIER_DOCUMENTS = 1000;

function repeatingStage(query: Query | undefined): Fields | undefined {
  return query?.stages?.findLast((stage) => !keepsId(stage) && !ONLY_PICK.includes(stageName(stage)));
}

/** Whether each row is one stored document, with that document's `_id`. */
export function hasStoredIds({ named, query, steps }: Origin): boolean {
  return named?.type === 'collection' && !steps.includes('map') && !repeatingStage(query);
}

function keepsApart(type: DataType, tags: readonly number[]): boolean {
  return KEPT_APART[type.shape.kind]?.some((group) => tags.every((tag) => group.includes(tag))) ?? false;
}

function convertsOften(type: DataType): boolean {
  return type.shape.kind === 'string' || leavesOf(type).some(({ coerces, shape }) => coerces || shape.kind === 'float');
}

function mergedByReading(how: string, one: string): Wording {
  return (audience) => `reading ${how} can make ${one} of two, which ${spelling(audience, 'any')} would keep apart`;
}

/** The index on `_id` is ordered by type, so its two ends tell whether all ids have one. */
async function keepsIdsApart(type: DataType, source: Source): Promise<boolean> {
  if (!type.coerces && EXACT.includes(type.shape.kind)) return true;
  if (!KEPT_APART[type.shape.kind]) return false;
  const ends = await Promise.all(
    ([1, -1] as const).map((_id) => source.first({ filter: {}, sort: { _id }, projection: { _id: 1 } })),
  );
  const tags = ends.flatMap((end) => end?.input.field(end.starts[0], '_id')?.tag ?? []);
  return keepsApart(type, tags);
}

/** Undefined for a plain copy of a collection, whose ids need no watching. */
export async function idRiskOf(origin: Origin, written: Schema): Promise<IdRisk | undefined> {
  const { source, named, base, query, schema, steps } = origin;
  if (!named || !query) return undefined;
  const read = schema.idType;
  const type = written.idType!;
  if (steps.includes('cast') && !steps.includes('map') && read !== type) {
    const isSafe = String(read) === 'objectId' && !read!.coerces && String(type) === 'string';
    if (!isSafe) return { cause: `the cast to ${type} can make one _id of two`, spansWrites: true };
  }
  const last = repeatingStage(query);
  if (last) return { cause: `the pipeline's ${stageName(last)} can repeat an _id`, spansWrites: false };
  if (base?.type === 'timeseries') return { cause: 'a time series can repeat an _id', spansWrites: true };
  if (named.type === 'view') return { cause: 'a view can repeat an _id', spansWrites: false };
  if (read && !(await keepsIdsApart(read, source)))
    return { cause: mergedByReading(`_id as ${read}`, 'one'), spansWrites: convertsOften(read) };
  return steps.includes('map') ? { cause: 'map() can repeat an _id', spansWrites: false } : undefined;
}

/** The BSON types that a query's documents have at a path, apart from null. */
async function tagsAt(source: Source, query: Query, path: string): Promise<number[]> {
  const group = { $group: { _id: { $type: `$${path}` }, value: { $first: `$${path}` } } };
  const tags: number[] = [];
  for await (const { input, starts } of source.replies({ ...query, stages: [...(query.stages ?? []), group] }))
    tags.push(...starts.flatMap((start) => spanAt(input, start, ['value'])?.tag ?? []));
  return tags.filter((tag) => tag !== Tag.Null);
}

/** For `idFieldList`. Rows that share those fields in the source are meant to merge, so only a conversion is a risk. */
export function namedIdRiskOf(
  { source, query, schema, steps }: Origin,
  written: Schema,
  idFields: readonly string[],
  isPart: boolean,
): IdRisk | undefined {
  if (!query || steps.includes('map')) return undefined;
  const conversions = idFields.flatMap((path) => {
    const read = typeAt(schema, path);
    const cast = typeAt(written, path);
    const isCast = steps.includes('cast') && cast !== read;
    // A struct drops the fields that it does not know.
    const isRisky = read && (mayConvert(read) || read.shape.kind === 'struct');
    return [...(isRisky ? [{ path, type: read }] : []), ...(isCast && cast ? [{ path, type: cast }] : [])];
  });
  if (conversions.length === 0) return undefined;
  const stages = (query.stages ?? []).filter(worksByDocument);
  const earlier = { filter: {}, stages: [{ $limit: EARLIER_DOCUMENTS }, ...stages] };
  const readings = conversions.map(({ path, type }) => `${printable(path)} as ${type}`).join(' or ');
  return {
    cause: mergedByReading(readings, 'one id'),
    spansWrites: conversions.some(({ type }) => convertsOften(type)),
    async isReal() {
      for (const { path, type } of conversions) {
        if (!KEPT_APART[type.shape.kind]) return true;
        const tags = await Promise.all((isPart ? [query, earlier] : [query]).map((each) => tagsAt(source, each, path)));
        if (!keepsApart(type, tags.flat())) return true;
      }
      return false;
    },
  };
}

import { BSONRegExp } from 'mongodb';
import type { RawDocuments } from '../bson/documents.js';
import { equalForms, keyAt } from '../bson/ids.js';
import { serializeValue } from '../bson/serialize.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { describeCollection } from './catalog.js';
import { allOf, type Query } from './query.js';
import type { Source } from './source.js';
import { pipelineOf } from './stages.js';

/** The server's work on a query grows with the square of its ranges. */
const RANGES_PER_QUERY = 200;
/** One range costs about as much as scanning so many documents. */
const DOCUMENTS_PER_RANGE = 100;

function clausesOf({ $and, ...rest }: Fields): Fields[] {
  const own = Object.entries(rest).map(([key, value]) => ({ [key]: value }));
  return Array.isArray($and)
    ? [...own, ...$and.flatMap((clause) => (isPlainObject(clause) ? clausesOf(clause) : clause))]
    : own;
}

function idsIn({ _id }: Fields): unknown[] | undefined {
  const ids = (_id as Fields | null | undefined)?.$in;
  const isList =
    Array.isArray(ids) &&
    Object.keys(_id as Fields).length === 1 &&
    !ids.some((id) => id instanceof RegExp || id instanceof BSONRegExp);
  return isList ? ids : undefined;
}

/**
 * The queries that give the rows of a look-up by ids, whose filter has their `$in` as a clause.
 * For `$in`, a clustered collection is scanned from the lowest id to the highest. It seeks each range of an `$or`, but
 * only without a hint, and if the filter has nothing else.
 */
export async function lookUps(source: Source, query: Query): Promise<Query[]> {
  if (source.isClustered === undefined) await source.identify();
  if (!source.isClustered) return [query];
  const clauses = clausesOf(query.filter);
  const list = clauses.findLast(idsIn);
  const ids = list ? distinct(idsIn(list)!) : [];
  if (ids.length < 2) return [query];
  if (ids.length * DOCUMENTS_PER_RANGE > (await source.estimatedCount())) return [query];
  // Under a collation, the ids of two queries can name one document.
  const isSplit = ids.length > RANGES_PER_QUERY;
  if (isSplit && (await describeCollection(source.connection, source.collection))?.options?.collation) return [query];

  const { projection, ...rest } = query;
  const stages = [
    // No filter is moved across a limit.
    { $limit: Number.MAX_SAFE_INTEGER },
    ...pipelineOf(allOf(...clauses.filter((clause) => clause !== list)), query.stages),
    ...(projection ? [{ $project: projection }] : []),
  ];
  return Array.from({ length: Math.ceil(ids.length / RANGES_PER_QUERY) }, (_, i) => {
    const $or = ids
      .slice(i * RANGES_PER_QUERY, (i + 1) * RANGES_PER_QUERY)
      .map((id) => ({ _id: { $gte: id, $lte: id } }));
    return { ...rest, filter: { $or }, stages, hint: undefined };
  });
}

/** The replies of those queries. */
export async function* lookUp(source: Source, query: Query, signal?: AbortSignal): AsyncGenerator<RawDocuments> {
  for (const part of await lookUps(source, query)) yield* source.replies(part, undefined, signal);
}

function distinct(ids: readonly unknown[]): unknown[] {
  const forms = equalForms(ids.map((id) => serializeValue(id)).map((value) => keyAt(value.input, value)));
  return [...new Map(forms.map((form, i) => [form, ids[i]])).values()];
}

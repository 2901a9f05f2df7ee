import { isPlainName } from '../mongodb/paths.js';
import type { Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import type { Statistics } from '../partition/statistics.js';
import type { Schema } from '../schema/schema.js';
import { MIB } from '../support/limits.js';
import type { Fields } from '../support/objects.js';
import type { ReadOptionRules } from './options.js';

/** Below this size, reading the collection is faster than measuring whether a projection pays. */
const MIN_BYTES = MIB;
/** Projecting costs the server about 40% more per document, so it has to save more than that. */
const MAX_SHARE = 0.5;
const MAX_PROBED = 50;

/** `onMalformed` and `t.rescued()` are promised whole documents, and an unknown field has to arrive to be noticed. */
export function needsWholeDocuments(schema: Schema, { onMalformed, unknownFields }: ReadOptionRules): boolean {
  return onMalformed !== undefined || unknownFields !== 'ignore' || schema.rescuedColumn >= 0;
}

/** A projection and the share of the bytes that it keeps, if the schema is much narrower than the documents. */
export async function projectionFor(
  source: Source,
  query: Query,
  schema: Schema,
  { count = 0, averageSize }: Statistics,
): Promise<{ projection: Fields; share: number } | undefined> {
  const names = ['_id', ...schema.fields.map(({ name }) => name)];
  if (query.stages || count * averageSize < MIN_BYTES || !names.every(isPlainName) || names.includes('_bsontype'))
    return undefined;
  const kept = Object.fromEntries(names.map((name) => [name, `$${name}`]));
  const probed = Math.max(1, Math.min(MAX_PROBED, Math.floor(MIB / averageSize)));
  const sizes = { _id: null, all: { $sum: { $bsonSize: '$$ROOT' } }, kept: { $sum: { $bsonSize: kept } } };
  const found = await source.firstDocument({ filter: {}, stages: [{ $limit: probed }, { $group: sizes }] });
  const share = Number(found?.kept) / Number(found?.all);
  if (!(share < MAX_SHARE)) return undefined;
  // The extra name keeps the server from answering out of an index, which cannot tell null from missing.
  return { projection: Object.fromEntries([...names, 'tidemark_uncovered'].map((name) => [name, 1])), share };
}

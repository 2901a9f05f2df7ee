import type { Connector } from '../../src/databases/connector.js';
import type { Source } from '../../src/mongodb/source.js';
import { observe } from '../../src/reader/infer-schema.js';
import { sampleOf } from '../../src/reader/sample.js';
import { validatorOf } from '../../src/reader/validator.js';
import type { DataType, Field } from '../../src/schema/data-type.js';
import { RESCUED_NAME, schemaFor, type Observed } from '../../src/schema/infer.js';
import { withUnsampled } from '../../src/schema/unsampled.js';
import { MAX_SCHEMA_FIELDS, MIB } from '../../src/support/limits.js';
import type { Fields } from '../../src/support/objects.js';
import { plural } from '../../src/support/text.js';
import { listed } from '../whole-database.js';

const MAX_SAMPLED = 10_000;
/** The server sorts the sample in memory, and reads every document that it draws from. */
const SAMPLE_BYTES = 32 * MIB;
const DRAWN_FROM_BYTES = 256 * MIB;

/** The fields of a sample, apart from `_id` and `_rescued`, in the order of the documents. Then those that only the validator names. */
export interface Sample {
  readonly fields: readonly Field[];
  readonly seen: Observed;
}

/** A view has no statistics, and a user may not be allowed to see them. Then the first documents stand for all. */
async function documentBytes(source: Source): Promise<number> {
  const average = async (...stages: Fields[]): Promise<number> =>
    Number((await source.firstDocument({ filter: {}, stages }))?.bytes ?? 0);
  const stored = await average(
    { $collStats: { storageStats: {} } },
    { $group: { _id: null, bytes: { $max: '$storageStats.avgObjSize' } } },
  ).catch(() => 0);
  return stored || average({ $limit: 100 }, { $group: { _id: null, bytes: { $avg: { $bsonSize: '$$ROOT' } } } });
}

function mostCommon(seen: Observed, names: readonly string[]): string[] {
  const countOf = (name: string): number => seen.fields.get(name)?.count ?? 0;
  return names.toSorted((a, b) => countOf(b) - countOf(a));
}

export async function sample(source: Source, stages: readonly Fields[]): Promise<Sample> {
  const bytes = Math.max(1, await documentBytes(source));
  const size = Math.min(MAX_SAMPLED, Math.ceil(SAMPLE_BYTES / bytes));
  const { queries, isSample } = await sampleOf(source, stages, size, Math.ceil(DRAWN_FROM_BYTES / bytes));
  const seen = await observe(source, queries);
  const names = seen.names().filter((name) => name !== '_id' && name !== RESCUED_NAME);
  // Half of what a schema may have is left for nested fields, and for updates.
  const kept = new Set(mostCommon(seen, names).slice(0, MAX_SCHEMA_FIELDS / 2));
  const { fields } = schemaFor(
    seen,
    { mapTypes: true, rescue: false, isSample },
    names.filter((name) => kept.has(name)),
  );
  const validator = await validatorOf(source, stages);
  return { fields: validator ? withUnsampled(fields, seen, validator, ['_id', RESCUED_NAME]) : fields, seen };
}

export function typeIn({ init }: Connector, type: DataType): DataType {
  return init?.typeFor?.(type) ?? type;
}

/** The fields of a sample that the destination can take beside those `declared` already, and what to say of the others. */
export function fieldsFor(
  connector: Connector,
  { fields, seen }: Sample,
  declared: readonly Field[] = [],
): { fields: Field[]; notes: string[] } {
  const known = new Set(['_id', ...declared.map(({ name }) => name)]);
  const { isReserved, row } = connector.init ?? {};
  const isTaken = (name: string): boolean => name === RESCUED_NAME || isReserved?.(name) === true;
  const unknown = [...new Set([...seen.names(), ...fields.map(({ name }) => name)])].filter((name) => !known.has(name));
  const taken = unknown.filter(isTaken);
  const wanted = unknown.filter((name) => !isTaken(name));

  const sampled = new Map(fields.map((field) => [field.name, field]));
  const widthOf = ({ type }: Field): number => row?.widthOf(type) ?? 0;
  let bytesLeft = declared.reduce((left, field) => left - widthOf(field), row?.bytes ?? Infinity);
  const kept = new Set(
    mostCommon(seen, wanted).filter((name) => sampled.has(name) && (bytesLeft -= widthOf(sampled.get(name)!)) >= 0),
  );
  const notes = [
    taken.length > 0 &&
      `tidemark has its own use for the name of the field ${listed(taken)}. A document that has it is rescued whole.`,
    kept.size < wanted.length &&
      `There is no room for ${plural(wanted.length - kept.size, 'field')}, the rarest. A document that has one is rescued whole.`,
  ];
  return {
    fields: fields
      .filter(({ name }) => kept.has(name))
      .map(({ name, type }) => ({ name, type: typeIn(connector, type) })),
    notes: notes.filter((note) => note !== false),
  };
}

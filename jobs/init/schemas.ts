import type { Source } from '../../src/mongodb/source.js';
import { observe } from '../../src/reader/infer-schema.js';
import { sampleOf } from '../../src/reader/sample.js';
import { validatorOf } from '../../src/reader/validator.js';
import type { DataType, Field } from '../../src/schema/data-type.js';
import { RESCUED_NAME, schemaFor, type Observed } from '../../src/schema/infer.js';
import { t } from '../../src/schema/t.js';
import { withUnsampled } from '../../src/schema/unsampled.js';
import { MAX_SCHEMA_FIELDS, MIB } from '../../src/support/limits.js';
import type { Fields } from '../../src/support/objects.js';
import { plural } from '../../src/support/text.js';
import { listed } from '../whole-database.js';
import type { Destination } from './destination.js';

const MAX_SAMPLED = 10_000;
/** The server sorts the sample in memory, and reads every document that it draws from. */
const SAMPLE_BYTES = 32 * MIB;
const DRAWN_FROM_BYTES = 256 * MIB;

/** A row of PostgreSQL has 8,160 bytes, of which its header, `_id` and `_rescued` need some. */
const ROW_BYTES = 7900;
/** What a value may take in its row, padding included. One of any other type is moved out if it is over 24 bytes. */
const WIDTHS: Partial<Record<string, number>> = { boolean: 8, integer: 8, long: 8, double: 8, timestamp: 8, uuid: 16 };
/** The columns that a folder adds to rows of changes. */
const FOLDERS_OWN = /^_(version|deleted)$/i;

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

/**
 * A collection needs no types, and these would change what it gets: a number's type takes equal numbers of other types,
 * and a struct has one order of fields.
 */
export function typeIn({ kind }: Pick<Destination, 'kind'>, type: DataType): DataType {
  const keepsBytes = ({ shape }: DataType): boolean =>
    shape.kind === 'array'
      ? keepsBytes(shape.element)
      : !['integer', 'long', 'double', 'decimal', 'struct', 'map'].includes(shape.kind);
  if (kind !== 'collection' || keepsBytes(type)) return type;
  return t.any().exact().modified({ isNullable: type.isNullable, isOptional: type.isOptional });
}

function widthOf({ type }: Field): number {
  return WIDTHS[type.shape.kind] ?? 24;
}

/** The fields of a sample that the destination can take beside those `declared` already, and what to say of the others. */
export function fieldsFor(
  destination: Pick<Destination, 'kind'>,
  { fields, seen }: Sample,
  declared: readonly Field[] = [],
): { fields: Field[]; notes: string[] } {
  const known = new Set(['_id', ...declared.map(({ name }) => name)]);
  const isTaken = (name: string): boolean =>
    name === RESCUED_NAME || (destination.kind === 'folder' && FOLDERS_OWN.test(name));
  const unknown = [...new Set([...seen.names(), ...fields.map(({ name }) => name)])].filter((name) => !known.has(name));
  const [taken, wanted] = [unknown.filter(isTaken), unknown.filter((name) => !isTaken(name))];

  const sampled = new Map(fields.map((field) => [field.name, field]));
  let room =
    destination.kind === 'table' ? declared.reduce((left, field) => left - widthOf(field), ROW_BYTES) : Infinity;
  const kept = new Set(
    mostCommon(seen, wanted).filter((name) => sampled.has(name) && (room -= widthOf(sampled.get(name)!)) >= 0),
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
      .map(({ name, type }) => ({ name, type: typeIn(destination, type) })),
    notes: notes.filter((note) => note !== false),
  };
}

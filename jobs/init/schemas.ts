import { SchemaLearner, type LearnLimits } from '../../src/batch/schema-learner.js';
import type { RawDocuments } from '../../src/bson/documents.js';
import type { Connector } from '../../src/databases/connector.js';
import type { Mask } from '../../src/masks/mask.js';
import type { Source } from '../../src/mongodb/source.js';
import { observe } from '../../src/reader/infer-schema.js';
import { sampleOf } from '../../src/reader/sample.js';
import { validatorOf } from '../../src/reader/validator.js';
import type { DataType, Field } from '../../src/schema/data-type.js';
import { commonest, RESCUED_NAME, schemaFor, type Observed } from '../../src/schema/infer.js';
import type { Allowed } from '../../src/schema/json-schema/allowed.js';
import { Schema } from '../../src/schema/schema.js';
import { withUnsampled } from '../../src/schema/unsampled.js';
import { MAX_SCHEMA_FIELDS, MIB } from '../../src/support/limits.js';
import type { Fields } from '../../src/support/objects.js';
import { plural } from '../../src/support/text.js';
import { listed } from '../whole-database.js';

const MAX_SAMPLED = 10_000;
/** The server sorts the sample in memory, and reads every document that it draws from. */
const SAMPLE_BYTES = 32 * MIB;
const DRAWN_FROM_BYTES = 256 * MIB;

/** A table or a file needs true types, so a few values of another type are rescued rather than allowed for. */
const MIN_SHARE = 0.95;

export interface Sample {
  readonly seen: Observed;
  /** Whether there are documents that were not seen. */
  readonly isSample: boolean;
  readonly validator: Allowed | undefined;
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

export async function sample(
  source: Source,
  stages: readonly Fields[],
  kept?: RawDocuments[],
  mask?: Mask,
): Promise<Sample> {
  const bytes = Math.max(1, await documentBytes(source));
  const size = Math.min(MAX_SAMPLED, Math.ceil(SAMPLE_BYTES / bytes));
  const { queries, isSample } = await sampleOf(source, stages, size, Math.ceil(DRAWN_FROM_BYTES / bytes));
  return { seen: await observe(source, queries, kept, mask), isSample, validator: await validatorOf(source, stages) };
}

/** The fields of a sample, apart from `_id` and `_rescued`, in the order of the documents. Then those that only the validator names. */
export function sampledFields({ capabilities }: Connector, { seen, isSample, validator }: Sample): readonly Field[] {
  const names = seen.names().filter((name) => name !== '_id' && name !== RESCUED_NAME);
  // Half of what a schema may have is left for nested fields, and for updates.
  const kept = new Set(mostCommon(seen, names).slice(0, MAX_SCHEMA_FIELDS / 2));
  const { fields } = schemaFor(
    seen,
    { mapTypes: true, rescue: false, isSample, minShare: capabilities.storesDocuments ? undefined : MIN_SHARE },
    names.filter((name) => kept.has(name)),
  );
  return validator ? withUnsampled(fields, seen, validator, ['_id', RESCUED_NAME]) : fields;
}

/** The places whose values were of several types, with the type that each was given. */
function mixedIn(type: DataType, seen: Observed | undefined, path: string): { path: string; type: DataType }[] {
  if (!seen) return [];
  const { shape } = type;
  const own = commonest(seen.sightings).share < 1 ? [{ path, type }] : [];
  if (shape.kind === 'struct')
    return [
      ...own,
      ...shape.fields.flatMap((field) => mixedIn(field.type, seen.fields.get(field.name), `${path}.${field.name}`)),
    ];
  if (!('element' in shape)) return own;
  const isArray = shape.kind === 'array';
  return [
    ...own,
    ...mixedIn(shape.element, isArray ? seen.items : seen.allValues(), isArray ? `${path}[]` : `${path}.*`),
  ];
}

function mixedNotes(fields: readonly Field[], seen: Observed): string[] {
  return fields
    .flatMap(({ name, type }) => mixedIn(type, seen.fields.get(name), name))
    .map(({ path, type }) =>
      type.shape.kind === 'any'
        ? `${listed([path])} has values of several types, so its type is any.`
        : `${listed([path])} has the type ${type}, as nearly all of its values do. A document with another is rescued.`,
    );
}

export function typeIn({ init }: Connector, type: DataType): DataType {
  return init?.typeFor?.(type) ?? type;
}

/** Widens the numbers that `typeIn` has narrowed until the documents fit. Where no width does, a field keeps its inferred type. */
export function widenedFor(
  documents: readonly RawDocuments[],
  chosen: readonly Field[],
  inferred: readonly Field[],
): Field[] {
  if (!chosen.some(({ type }) => hasSizedDecimal(type))) return [...chosen];
  const learn = (fields: readonly Field[]): { fields: readonly Field[]; conflicts: string[] } => {
    const limits = {
      keepsPlaceholders: true,
      isReserved: () => true,
      forbids: ({ kind }) => kind !== 'widened',
    } satisfies LearnLimits;
    const learner = new SchemaLearner(new Schema(fields).exact(), limits);
    const refused = documents.flatMap((each) => learner.learn(each).refused);
    return {
      fields: learner.schema.fields,
      conflicts: refused.filter(({ reason }) => reason === 'conflict').map(({ path }) => path),
    };
  };
  const byName = new Map(inferred.map((field) => [field.name, field]));
  const originals = chosen.map(({ name }) => byName.get(name)!);
  const { fields, conflicts } = learn(chosen);
  const anyway = new Set(conflicts.length > 0 ? learn(originals).conflicts : []);
  const caused = conflicts.filter((path) => !anyway.has(path));
  return fields.map((field, i) =>
    caused.some((path) => `${path}.`.startsWith(`${field.name}.`)) ? originals[i] : field,
  );
}

function hasSizedDecimal({ shape }: DataType): boolean {
  if (shape.kind === 'struct') return shape.fields.some(({ type }) => hasSizedDecimal(type));
  return 'element' in shape
    ? hasSizedDecimal(shape.element)
    : shape.kind === 'decimal' && shape.precision !== undefined;
}

/** The fields of a sample that the destination can take beside those `declared` already, and what to say of the others. */
export function fieldsFor(
  connector: Connector,
  sampled: Sample,
  declared: readonly Field[] = [],
): { fields: Field[]; notes: string[] } {
  const { seen } = sampled;
  const fields = sampledFields(connector, sampled);
  const known = new Set(['_id', ...declared.map(({ name }) => name)]);
  const { isReserved, row } = connector.init ?? {};
  const isTaken = (name: string): boolean => name === RESCUED_NAME || isReserved?.(name) === true;
  const unknown = [...new Set([...seen.names(), ...fields.map(({ name }) => name)])].filter((name) => !known.has(name));
  const taken = unknown.filter(isTaken);
  const wanted = unknown.filter((name) => !isTaken(name));

  const byName = new Map(fields.map((field) => [field.name, field]));
  const widthOf = ({ type }: Field): number => row?.widthOf(type) ?? 0;
  let bytesLeft = declared.reduce((left, field) => left - widthOf(field), row?.bytes ?? Infinity);
  const kept = new Set(
    mostCommon(seen, wanted).filter((name) => byName.has(name) && (bytesLeft -= widthOf(byName.get(name)!)) >= 0),
  );
  const chosen = fields.filter(({ name }) => kept.has(name));
  const notes = [
    ...(connector.capabilities.storesDocuments ? [] : mixedNotes(chosen, seen)),
    taken.length > 0 &&
      `tidemark has its own use for the name of the field ${listed(taken)}. A document that has it is rescued whole.`,
    kept.size < wanted.length &&
      `There is no room for ${plural(wanted.length - kept.size, 'field')}, the rarest. A document that has one is rescued whole.`,
  ];
  return {
    fields: chosen.map(({ name, type }) => ({ name, type: typeIn(connector, type) })),
    notes: notes.filter((note) => note !== false),
  };
}

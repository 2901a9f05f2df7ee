import type { BsonInput } from '../bson/input.js';
import { MAX_DATE_MS, Tag, UUID_SUBTYPE } from '../bson/tags.js';
import type { Span } from '../bson/values.js';
import { ConfigError } from '../support/errors.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../support/limits.js';
import { DataType, type Field, type TypeShape } from './data-type.js';
import { Schema } from './schema.js';
import { PLACEHOLDER, t } from './t.js';

/** What was seen of a value, as finely as the choice of a type needs it. */
export type Sighting = Exclude<TypeShape['kind'], Unseen> | 'hugeLong' | 'document' | 'other';
/** The kinds that no BSON value shows by itself. */
type Unseen = 'byte' | 'short' | 'float' | 'day' | 'any' | 'map' | 'struct';

const SIGHTINGS = new Map<number, Sighting>([
  [Tag.Null, 'null'],
  [Tag.String, 'string'],
  [Tag.Boolean, 'boolean'],
  [Tag.Int32, 'integer'],
  [Tag.Double, 'double'],
  [Tag.Decimal, 'decimal'],
  [Tag.ObjectId, 'objectId'],
  [Tag.Array, 'array'],
  [Tag.Document, 'document'],
]);

/** The narrowest first: each type with all that it holds without loss. */
const SCALARS: readonly [DataType, readonly Sighting[]][] = [
  [t.string(), ['string']],
  [t.boolean(), ['boolean']],
  [t.integer(), ['integer']],
  [t.long(), ['integer', 'long', 'hugeLong']],
  [t.double(), ['integer', 'long', 'double']],
  [t.decimal(), ['integer', 'long', 'hugeLong', 'decimal']],
  [t.timestamp(), ['timestamp']],
  [t.objectId(), ['objectId']],
  [t.uuid(), ['uuid']],
  [t.binary(), ['uuid', 'binary']],
];

export function sightingOf(input: BsonInput, { tag, at, end }: Span): Sighting {
  if (tag === Tag.Int64) return Number.isSafeInteger(input.int64AsNumber(at)) ? 'long' : 'hugeLong';
  if (tag === Tag.Date) return Math.abs(input.int64AsNumber(at)) <= MAX_DATE_MS ? 'timestamp' : 'other';
  if (tag === Tag.Binary) return input.bytes[at + 4] === UUID_SUBTYPE && end - at === 21 ? 'uuid' : 'binary';
  return SIGHTINGS.get(tag) ?? 'other';
}

const NUMBERS: readonly Sighting[] = ['integer', 'long', 'hugeLong', 'double', 'decimal'];

/** The sightings that one type can hold together and that most values had, with their share of all that are not null. */
export function commonest(counts: ReadonlyMap<Sighting, number>): { sightings: Sighting[]; share: number } {
  const families = new Map<Sighting, { sightings: Sighting[]; count: number }>();
  let total = 0;
  for (const [sighting, count] of counts) {
    if (sighting === 'null') continue;
    const key = NUMBERS.includes(sighting) ? 'decimal' : sighting === 'uuid' ? 'binary' : sighting;
    const family = families.get(key) ?? { sightings: [], count: 0 };
    families.set(key, { sightings: [...family.sightings, sighting], count: family.count + count });
    total += count;
  }
  const [largest] = [...families.values()].sort((a, b) => b.count - a.count);
  return largest ? { sightings: largest.sightings, share: largest.count / total } : { sightings: [], share: 1 };
}

/** All that was seen at one place in the sampled documents. */
export class Observed {
  count = 0;
  /** How many of the values were documents with a field. */
  filledDocuments = 0;
  /** How many values there were of each. */
  readonly sightings = new Map<Sighting, number>();
  items: Observed | undefined;
  readonly fields = new Map<string, Observed>();
  /** For each field, and for the start, the fields that were first seen straight after it, the latest first. */
  private readonly followers = new Map<string | undefined, string[]>();
  readonly fieldOrders = new Set<string>();

  add(input: BsonInput, span: Span, depth: number = 0): void {
    const sighting = depth < MAX_DEPTH - 1 ? sightingOf(input, span) : 'other';
    this.count++;
    this.tally(sighting, 1);
    if (sighting === 'array')
      for (const item of input.elements(span.at)) (this.items ??= new Observed()).add(input, item, depth + 1);
    if (sighting !== 'document') return;
    const names: string[] = [];
    for (const element of input.elements(span.at)) {
      const name = input.name(element);
      this.field(name, names.at(-1)).add(input, element, depth + 1);
      names.push(name);
    }
    if (names.length > 0) this.filledDocuments++;
    if (this.fieldOrders.size < 2) this.fieldOrders.add(names.join('\0'));
  }

  absorb(other: Observed): this {
    this.count += other.count;
    this.filledDocuments += other.filledDocuments;
    for (const [sighting, count] of other.sightings) this.tally(sighting, count);
    if (other.items) (this.items ??= new Observed()).absorb(other.items);
    other.names().forEach((name, i, names) => this.field(name, names[i - 1]).absorb(other.fields.get(name)!));
    return this;
  }

  /** What was seen under all fields together, as the values of a map. */
  allValues(): Observed {
    return [...this.fields.values()].reduce((all, field) => all.absorb(field), new Observed());
  }

  /** A field that only some documents have stays behind the one that it followed there. */
  names(): string[] {
    const names: string[] = [];
    const pending = [...(this.followers.get(undefined) ?? [])];
    for (let name = pending.pop(); name !== undefined; name = pending.pop()) {
      names.push(name);
      for (const follower of this.followers.get(name) ?? []) pending.push(follower);
    }
    return names;
  }

  private tally(sighting: Sighting, count: number): void {
    this.sightings.set(sighting, (this.sightings.get(sighting) ?? 0) + count);
  }

  private field(name: string, previous: string | undefined): Observed {
    if (!this.fields.has(name)) {
      this.fields.set(name, new Observed());
      if (!this.followers.has(previous)) this.followers.set(previous, []);
      this.followers.get(previous)!.push(name);
    }
    return this.fields.get(name)!;
  }
}

export interface InferRules {
  readonly mapTypes: boolean;
  readonly mapMinKeys?: number;
  readonly rescue: boolean;
  /** Whether there are documents that were not observed. */
  readonly isSample: boolean;
  /** With it, a mixed field gets the type that this share of its values have, and the others do not fit. */
  readonly minShare?: number;
}

export const RESCUED_NAME = '_rescued';
const MAP_MIN_KEYS = 250;

/** Whether one struct holds every id here as it is. A struct has one order, and a literal puts "1" before "a". */
function hasFixedOrder(seen: Observed): boolean {
  return (
    seen.fieldOrders.size < 2 &&
    (!seen.items || hasFixedOrder(seen.items)) &&
    [...seen.fields].every(([name, field]) => !/^\d+$/.test(name) && hasFixedOrder(field))
  );
}

/** Whether the keys are data, so that other documents will bring others. The fields of a sparse struct come back. */
function keysRarelyRepeat({ fields, filledDocuments }: Observed): boolean {
  const counts = [...fields.values()].map(({ count }) => count);
  // Keys with digits are mostly ids or dates. Words need more evidence.
  const least = [...fields.keys()].filter((name) => /\d/.test(name)).length > 0.9 * fields.size ? 8 : 20;
  return (
    Math.min(fields.size, filledDocuments) >= least &&
    counts.reduce((sum, count) => sum + count, 0) <= 3 * fields.size &&
    counts.every((count) => count <= filledDocuments / 2)
  );
}

/** The schema that holds all observed documents without loss, or the `wanted` fields of them. */
export function schemaFor(root: Observed, rules: InferRules, wanted: readonly string[] = root.names()): Schema {
  const names = wanted.filter((name) => !rules.rescue || name !== RESCUED_NAME);
  const maxFields = MAX_SCHEMA_FIELDS - Number(rules.rescue);
  if (names.length > maxFields) {
    throw new ConfigError(
      'The documents have more than 10,000 names at their top level. Gather them under one field with a pipeline.',
    );
  }
  const fields = fieldsOf(root, rules, names, maxFields).map((field) => {
    const seen = root.fields.get(field.name)!;
    if (field.name !== '_id') return field;
    // Two ids that differ in the order of their fields are two ids, and a struct has one order.
    const type = hasFixedOrder(seen) ? field.type : t.any();
    return {
      name: '_id',
      type: type.modified({ isNullable: seen.sightings.has('null'), isOptional: seen.count < root.count }),
    };
  });
  if (rules.rescue) fields.push({ name: RESCUED_NAME, type: t.rescued() });
  return new Schema(fields.sort((a, b) => Number(b.name === '_id') - Number(a.name === '_id'))).exact();
}

function fieldsOf(
  seen: Observed,
  rules: InferRules,
  names: string[] = seen.names(),
  maxFields: number = MAX_SCHEMA_FIELDS,
): Field[] {
  const fields = names.map((name) => ({ name, type: typeFor(seen.fields.get(name)!, rules).nullable().optional() }));
  // Too many fields for one schema: the widest parts are kept as they are.
  let count = fields.reduce((sum, { type }) => sum + 1 + type.fieldCount, 0);
  for (const field of fields.toSorted((a, b) => b.type.fieldCount - a.type.fieldCount)) {
    if (count <= maxFields) break;
    count -= field.type.fieldCount;
    field.type = t.any().nullable().optional();
  }
  return fields;
}

function typeFor(seen: Observed, rules: InferRules): DataType {
  const { sightings, share } = commonest(seen.sightings);
  if (sightings.length === 0) return PLACEHOLDER;
  if (share < (rules.minShare ?? 1)) return t.any();
  if (String(sightings) === 'array')
    return new DataType({ kind: 'array', element: elementFor(seen.items ?? new Observed(), rules) });
  if (String(sightings) === 'document') return documentFor(seen, rules);
  return rules.minShare === undefined ? scalarFor(sightings) : widenedScalarFor(sightings);
}

/** As `scalarFor`, but numbers that no type holds as they are become decimals. */
export function widenedScalarFor(sightings: readonly Sighting[]): DataType {
  const type = scalarFor(sightings);
  const needsDecimal = type.shape.kind === 'any' && sightings.every((sighting) => NUMBERS.includes(sighting));
  return needsDecimal ? t.decimal().modified({ readsDoubles: true }) : type;
}

/** The narrowest type that holds all of these. */
export function scalarFor(sightings: readonly Sighting[]): DataType {
  return SCALARS.find(([, holds]) => sightings.every((sighting) => holds.includes(sighting)))?.[0] ?? t.any();
}

function elementFor(seen: Observed, rules: InferRules): DataType {
  return typeFor(seen, rules).modified({ isNullable: seen.sightings.has('null') });
}

function documentFor(seen: Observed, rules: InferRules): DataType {
  const { size } = seen.fields;
  // A struct without fields would drop whatever the documents outside the sample hold.
  const needsMap = size === 0 || size > MAX_SCHEMA_FIELDS;
  const hasOpenKeys = rules.mapMinKeys === undefined && keysRarelyRepeat(seen);
  if (needsMap || (rules.mapTypes && (hasOpenKeys || size >= (rules.mapMinKeys ?? MAP_MIN_KEYS)))) {
    // The first keys of a document that was always empty may well have values of several types.
    const element = size === 0 ? t.any() : elementFor(seen.allValues(), rules);
    if (needsMap || (hasOpenKeys && rules.isSample) || element.shape.kind !== 'any')
      return new DataType({ kind: 'map', element });
  }
  return new Schema(fieldsOf(seen, rules));
}

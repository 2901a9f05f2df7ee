import { isUtf8 } from 'node:buffer';
import { decimalAt, decimalOfDouble, scaledOf, type Scaled } from '../bson/decimal.js';
import { documentEnd, type RawDocuments } from '../bson/documents.js';
import type { BsonInput } from '../bson/input.js';
import { Mismatch } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import type { Span } from '../bson/values.js';
import { wholeNumberAt } from '../codec/exact-numbers.js';
import { makeBuilder, type BuildRules } from '../codec/make-builder.js';
import { DataType, type Field } from '../schema/data-type.js';
import { commonest, sightingOf, widenedScalarFor, type Sighting } from '../schema/infer.js';
import { changeAt, changesBetween, fieldsIn, typeAt, type SchemaChange } from '../schema/learned.js';
import { Schema } from '../schema/schema.js';
import { PLACEHOLDER, t } from '../schema/t.js';
import { decimalCovering, decimalHolding, widerTypes } from '../schema/widen.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../support/limits.js';
import { printable, shorten } from '../support/text.js';

/** In one struct, which is where keys that are data pile up. */
const MAX_LEARNED_FIELDS = 200;
const MAP_TYPE = '"type": { "type": "map", "keyType": "string", "valueType": "string", "valueContainsNull": true }';
/** In a whole schema, since such keys may be nested in each other. */
const MAX_LEARNED_IN_ALL = 2000;
const MAX_REFUSALS = 1000;

const NUMBER_TAGS: readonly number[] = [Tag.Int32, Tag.Int64, Tag.Double, Tag.Decimal];
const CONTAINER_TAGS: Partial<Record<string, number>> = { array: Tag.Array, map: Tag.Document, struct: Tag.Document };
const ID_KINDS: readonly string[] = ['objectId', 'string', 'long', 'timestamp', 'uuid'];

export interface LearnLimits {
  /** The schema before anything was learned, from which learned fields are counted. By default, the one to grow. */
  readonly declared?: Schema;
  /** Whether the destination cannot follow a change. A placeholder that may not be resolved becomes a plain `any`. */
  forbids?(change: SchemaChange): boolean;
  /** Leaves placeholders as they are, for a target that may hold their values already. */
  readonly keepsPlaceholders?: boolean;
  /** These three are a connector's rules for `init`. */
  typeFor?(inferred: DataType): DataType;
  isReserved?(field: string): boolean;
  readonly row?: { readonly bytes: number; widthOf(type: DataType): number };
}

/** Why documents still do not fit. For `tooManyFields` and `noRoom`, the path is that of the struct: empty at the top. */
export interface Refusal {
  readonly path: string;
  readonly reason: 'conflict' | 'forbidden' | 'reserved' | 'noRoom' | 'tooManyFields';
  /** A clause that names the path and the cause. */
  readonly text: string;
}

export interface Lesson {
  /** The same object as before, if nothing has changed. */
  readonly schema: Schema;
  readonly changes: readonly SchemaChange[];
  readonly refused: readonly Refusal[];
}

interface Value extends Span {
  readonly input: BsonInput;
}

interface Place {
  readonly names: readonly string[];
  readonly depth: number;
  /** Inside a type that is being made, of which the destination is asked only as a whole. */
  readonly isNew: boolean;
  /** Whether no value around it may be null or missing, as one must be for a row to be rescued. */
  readonly needsGap: boolean;
}

/** Asks the decoder itself, so that what is learned and what is read cannot disagree. */
function misfits(type: DataType, values: readonly Value[], rules: BuildRules = {}): Map<Value, Mismatch> {
  const found = new Map<Value, Mismatch>();
  if (values.length === 0) return found;
  const builder = makeBuilder(type, rules);
  builder.reserve(1);
  for (const value of values) {
    try {
      builder.decode(value.input, value.tag, value.at, value.end, 0);
    } catch (error) {
      if (!(error instanceof Mismatch)) throw error;
      found.set(value, error);
    }
    builder.rewind(0);
  }
  return found;
}

function scaledAt({ input, tag, at }: Value): Scaled | undefined {
  if (tag === Tag.Decimal) return decimalAt(input.view, at);
  if (tag === Tag.Double) return scaledOf(decimalOfDouble(input.view.getFloat64(at, true)));
  return { coefficient: wholeNumberAt(input, tag, at)!, exponent: 0 };
}

/** The narrowest type that holds the numbers too, or as many of them as any does. */
function widened(type: DataType, numbers: readonly Value[], limits: LearnLimits): DataType {
  const hasDoubles = numbers.some(({ tag }) => tag === Tag.Double);
  if (type.shape.kind === 'decimal' && type.shape.precision !== undefined) {
    return numbers.reduce((grown, value) => {
      const scaled = scaledAt(value);
      const wider = scaled && decimalHolding(grown, scaled);
      return wider?.modified({ readsDoubles: grown.readsDoubles || value.tag === Tag.Double }) ?? grown;
    }, type);
  }
  // An application that writes doubles will write fractions too, which a long would not hold.
  const candidates = widerTypes(type).filter(({ shape }) => !hasDoubles || shape.kind !== 'long');
  // A target that gives a new decimal a precision gets one here too, where the values allow.
  const first = limits.typeFor?.(t.decimal());
  const mayBeSized = first?.shape.kind === 'decimal' && candidates.length > 0;
  const sized = mayBeSized && decimalCovering(new DataType(first.shape, candidates.at(-1)), type);
  if (sized) candidates.splice(-1, 0, widened(sized, numbers, limits));
  // Coercion would round a decimal into a double.
  return candidates.find((wider) => misfits(wider.modified({ coerces: false }), numbers).size === 0) ?? type;
}

function partsOf(values: readonly Value[]): Value[] {
  return values.flatMap(({ input, at }) => input.elements(at).map((element) => ({ ...element, input })));
}

/** Grows a schema so that documents fit it. Whatever fitted before still does. */
export class SchemaLearner {
  private readonly declared: Schema;
  private readonly refused = new Map<string, Refusal>();
  private fieldsLeft = 0;

  constructor(
    public schema: Schema,
    private readonly limits: LearnLimits = {},
  ) {
    this.declared = limits.declared ?? schema;
  }

  /** Documents that fit cost only their decoding. Each call goes on from the schema of the last. */
  learn({ input, starts }: RawDocuments): Lesson {
    const before = this.schema;
    const all = starts.map((at) => ({ input, tag: Tag.Document, at, end: documentEnd(input, at) }));
    // A wider type can refuse what the narrower took, as a double does the decimal 5, so the documents are tried again.
    let hasGrown = true;
    while (hasGrown) hasGrown = this.grow(all);
    return { schema: this.schema, changes: changesBetween(before, this.schema), refused: [...this.refused.values()] };
  }

  private grow(documents: readonly Value[]): boolean {
    const before = this.schema;
    const unfit = misfits(new Schema(before.fields.filter(({ type }) => !type.isRescued)), documents, {
      guardsPlaceholders: !this.limits.keepsPlaceholders,
      watchUnknown: () => () => {
        throw new Mismatch('no such field', 'an unknown field', 'unknown');
      },
    });
    this.refused.clear();
    this.fieldsLeft = Math.min(this.declared.fieldCount + MAX_LEARNED_IN_ALL, MAX_SCHEMA_FIELDS) - before.fieldCount;
    const top = { names: [], depth: 0, isNew: false, needsGap: before.rescuedColumn >= 0 };
    const grown = unfit.size > 0 ? new Schema(this.fields(before.fields, [...unfit.keys()], top)) : before;
    if (changesBetween(before, grown).length > 0) this.schema = grown;
    return this.schema !== before;
  }

  private fields(known: readonly Field[], documents: readonly Value[], place: Place): Field[] {
    const byName = new Map<string, Value[]>();
    for (const { input, at } of documents) {
      for (const element of input.elements(at)) {
        const name = input.name(element);
        if (name.includes('\ufffd') && !isUtf8(input.bytes.subarray(element.nameAt, element.at)))
          this.refuse(place.names, 'conflict', 'has a name that is not valid UTF-8');
        else if (byName.has(name)) byName.get(name)!.push({ ...element, input });
        else byName.set(name, [{ ...element, input }]);
      }
    }
    const placeOf = (name: string): Place => ({ ...place, names: [...place.names, name], depth: place.depth + 1 });
    const fields = known.map((field) => {
      if (field.type.isRescued) return field;
      const values = byName.get(field.name) ?? [];
      byName.delete(field.name);
      const isMissed = values.length < documents.length && !field.type.isNullable && !field.type.isOptional;
      const type = isMissed ? this.relaxed(field.type, 'isOptional', placeOf(field.name)) : field.type;
      return { ...field, type: this.type(type, values, placeOf(field.name)) };
    });
    if (byName.size === 0) return fields;

    const declared = typeAt(this.declared, place.names);
    const maxFields = (declared ? fieldsIn(declared).length : 0) + MAX_LEARNED_FIELDS;
    // Where not all have room, the rarest are left out.
    const wanted = [...byName];
    if (fields.length + wanted.length > maxFields) wanted.sort(([, a], [, b]) => b.length - a.length);
    for (const [name, values] of wanted) {
      if (fields.length >= maxFields || this.fieldsLeft <= 0) {
        const remedy = `${place.depth === 0 ? 'gather them under one field, and ' : ''}declare it as a map. In a schema file, that is ${MAP_TYPE} for values that are texts`;
        this.refuse(place.names, 'tooManyFields', `has too many new fields. If its keys are data, ${remedy}`);
        break;
      }
      const type = this.newField(values, fields, placeOf(name));
      if (type) fields.push({ name, type });
    }
    return fields;
  }

  private newField(values: readonly Value[], siblings: readonly Field[], place: Place): DataType | undefined {
    const { names, depth } = place;
    const { isReserved, row } = this.limits;
    // A schema without _id has left it out on purpose, and a target would take it for its key.
    if (depth === 1 && (names[0] === '_id' || isReserved?.(names[0]) || siblings.some(({ name }) => name === names[0])))
      return this.refuse(names, 'reserved', 'has a name that tidemark has its own use for');
    const { fieldsLeft } = this;
    this.fieldsLeft--;
    const type = this.firstType(PLACEHOLDER.exact().nullable().optional(), values, place);
    if (
      depth === 1 &&
      row &&
      siblings.reduce((sum, each) => sum + row.widthOf(each.type), row.widthOf(type)) > row.bytes
    )
      this.refuse([], 'noRoom', 'has more fields than a row of the target has room for');
    else if (this.allows('added', undefined, type, place)) return type;
    this.fieldsLeft = fieldsLeft;
    return undefined;
  }

  private type(given: DataType, all: readonly Value[], place: Place): DataType {
    const values = all.filter(({ tag }) => tag !== Tag.Null);
    const takesNull = given.isNullable || given.shape.kind === 'null' || given.shape.kind === 'any';
    const needsNull = values.length < all.length && !takesNull;
    let type = needsNull ? this.relaxed(given, 'isNullable', place) : given;
    if (values.length === 0) return type;
    if (type.isPlaceholder)
      return this.limits.keepsPlaceholders && !place.isNew ? type : this.resolved(type, all, place);

    const { shape } = type;
    const isId = place.names[0] === '_id';
    const needsGap = place.needsGap && !type.isNullable && !type.isOptional;
    const inside = { ...place, needsGap };
    // A struct in an id that gained a field would no longer give the same ids.
    const ownTag = isId ? undefined : CONTAINER_TAGS[shape.kind];
    const own = values.filter(({ tag }) => tag === ownTag);
    const others = values.filter(({ tag }) => tag !== ownTag);
    let unfit = misfits(type, others);
    const numbers = [...unfit.keys()].filter(({ tag }) => NUMBER_TAGS.includes(tag));
    if (own.length > 0 && shape.kind === 'struct') {
      type = new DataType({ ...shape, fields: this.fields(shape.fields, own, inside) }, type);
    } else if (own.length > 0 && 'element' in shape) {
      const element = this.type(shape.element, partsOf(own), { ...inside, depth: place.depth + 1 });
      type = new DataType({ ...shape, element }, type);
    } else if (numbers.length > 0) {
      const wider = widened(type, numbers, this.limits);
      if (wider !== type && this.allows('widened', type, wider, place)) unfit = misfits((type = wider), others);
    }
    const [mismatch] = unfit.values();
    if (!mismatch) return type;
    this.refuse(place.names, 'conflict', `has ${mismatch.found}, and its type is ${type}`);
    return needsGap && !isId ? this.relaxed(type, 'isNullable', place) : type;
  }

  private resolved(placeholder: DataType, values: readonly Value[], place: Place): DataType {
    const type = this.firstType(placeholder, values, place);
    const isForbidden = !place.isNew && this.limits.forbids?.(changeAt(place.names, 'resolved', placeholder, type));
    return isForbidden ? placeholder.modified({ isPlaceholder: false }) : type;
  }

  /** The type of most of the first values, grown to hold as many of the others as it can. */
  private firstType(placeholder: DataType, values: readonly Value[], place: Place): DataType {
    const counts = new Map<Sighting, number>();
    for (const value of values) {
      const sighting = sightingOf(value.input, value);
      counts.set(sighting, (counts.get(sighting) ?? 0) + 1);
    }
    const { sightings, share } = commonest(counts);
    if (sightings.length === 0) return placeholder;
    const { isOptional } = placeholder;
    if (place.names[0] === '_id') {
      // A row whose id does not fit cannot be rescued, and the next id may need more than 32 bits.
      const type = widenedScalarFor(sightings.map((sighting) => (sighting === 'integer' ? 'long' : sighting)));
      const isKey = share === 1 && !counts.has('null') && ID_KINDS.includes(type.shape.kind);
      return this.declarable(isKey ? type : t.any()).modified({ isOptional, isNullable: placeholder.isNullable });
    }
    let type = widenedScalarFor(sightings);
    const hasRoom = place.depth < MAX_DEPTH - 2;
    if (hasRoom && sightings[0] === 'array') type = new DataType({ kind: 'array', element: PLACEHOLDER });
    if (hasRoom && sightings[0] === 'document') {
      // Not every target can hold a struct without fields.
      const hasFields = values.some(({ tag, at, end }) => tag === Tag.Document && end - at > 5);
      type = hasFields ? new Schema([]) : new DataType({ kind: 'map', element: t.any() });
    }
    // A placeholder took null, and the target may hold some.
    const isNullable = placeholder.isNullable || !place.isNew;
    const grown = this.type(this.declarable(type).modified({ isOptional, isNullable }), values, {
      ...place,
      isNew: true,
    });
    const isEmpty = grown.shape.kind === 'struct' && grown.fieldCount === 0;
    return isEmpty ? placeholder.modified({ isPlaceholder: false }) : grown;
  }

  private declarable(type: DataType): DataType {
    return (this.limits.typeFor?.(type) ?? type).exact();
  }

  private relaxed(type: DataType, modifier: 'isNullable' | 'isOptional', place: Place): DataType {
    if (place.names[0] === '_id') return this.refuse(place.names, 'conflict', 'is null or missing') ?? type;
    const relaxed = type.modified({ [modifier]: true });
    return this.allows('relaxed', type, relaxed, place) ? relaxed : type;
  }

  private allows(kind: SchemaChange['kind'], from: DataType | undefined, to: DataType, place: Place): boolean {
    if (place.isNew || !this.limits.forbids?.(changeAt(place.names, kind, from, to))) return true;
    const need = kind === 'relaxed' ? 'to be null or missing' : `the type ${to}`;
    this.refuse(place.names, 'forbidden', `needs ${need}, which the target cannot change to`);
    return false;
  }

  /** The first reason for a path is kept. */
  private refuse(names: readonly string[], reason: Refusal['reason'], predicate: string): undefined {
    const path = names.join('.');
    if (this.refused.has(path) || this.refused.size >= MAX_REFUSALS) return;
    const subject = names.length === 0 ? 'the document' : printable(shorten(path, 200));
    this.refused.set(path, { path, reason, text: `${subject} ${predicate}` });
  }
}

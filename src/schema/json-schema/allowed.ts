import { getOrAdd } from '../../support/objects.js';
import type { Sighting } from '../infer.js';

/** A BSON type, or one of JSON's own, each of which stands for several. */
export type Sort = Sighting | 'text' | 'number' | 'whole';

/** What a stricter part of the same schema may make of a sort. */
const COVERS: Partial<Record<Sort, readonly Sort[]>> = {
  text: ['string', 'objectId', 'timestamp', 'decimal', 'long', 'binary', 'uuid'],
  number: ['whole', 'integer', 'long', 'double', 'decimal'],
  whole: ['integer', 'long', 'double', 'decimal'],
  binary: ['uuid'],
};

export interface Property {
  readonly allowed: Allowed;
  /** Whether only some alternatives of a union describe it. */
  readonly isPartial: boolean;
}

/** What a JSON Schema allows at one place, as finely as the choice of a type needs it. */
export interface Allowed {
  /** Undefined if it names no type. */
  readonly sorts?: ReadonlySet<Sort>;
  readonly items?: Allowed;
  readonly properties: ReadonlyMap<string, Property>;
  readonly required: ReadonlySet<string>;
  /** Whether every document that it allows is described by named properties. */
  readonly isStruct: boolean;
  /** The values under other names. */
  readonly rest?: Allowed;
}

export const ANYTHING: Allowed = { properties: new Map(), required: new Set(), isStruct: false };
/** What `false` says. Parts that contradict each other have no sorts either, but are not this object. */
export const NOTHING: Allowed = ofSorts([]);

export function ofSorts(sorts: Iterable<Sort>): Allowed {
  return { ...ANYTHING, sorts: new Set(sorts) };
}

/** A schema that names no type, but has properties or items, is taken to mean a document or an array. */
export function meantSorts({ sorts, isStruct, items }: Allowed): ReadonlySet<Sort> | undefined {
  if (sorts || isStruct === (items !== undefined)) return sorts;
  return new Set([isStruct ? 'document' : 'array']);
}

type Combine = (a: Allowed, b: Allowed) => Allowed;

/** References let a small schema reach one pair of parts by very many paths. */
function remembered(combine: Combine): Combine {
  const results = new WeakMap<Allowed, WeakMap<Allowed, Allowed>>();
  return (a, b) => {
    if (a === b) return a;
    const known = getOrAdd(results, a, () => new WeakMap());
    return getOrAdd(known, b, () => combine(a, b));
  };
}

function mayBe(allowed: Allowed, sort: Sort): boolean {
  return meantSorts(allowed)?.has(sort) ?? true;
}

function namesIn(a: Allowed, b: Allowed): string[] {
  return [...new Set([...a.properties.keys(), ...b.properties.keys()])];
}

function documentsOfEither(a: Allowed, b: Allowed): Allowed {
  if (!mayBe(a, 'document')) return b;
  if (!mayBe(b, 'document')) return a;
  const restOf = ({ rest, isStruct }: Allowed): Allowed => rest ?? (isStruct ? NOTHING : ANYTHING);
  const propertyOf = (name: string): Property => {
    const [x, y] = [a.properties.get(name), b.properties.get(name)];
    if (!x || !y) return { allowed: (x ?? y)!.allowed, isPartial: true };
    return { allowed: either(x.allowed, y.allowed), isPartial: x.isPartial || y.isPartial };
  };
  return {
    properties: new Map(namesIn(a, b).map((name) => [name, propertyOf(name)])),
    required: new Set([...a.required].filter((name) => b.required.has(name))),
    isStruct: a.isStruct && b.isStruct,
    rest: (a.rest ?? b.rest) && either(restOf(a), restOf(b)),
  };
}

/** `anyOf` and `oneOf`. */
export const either: Combine = remembered((a, b) => {
  if (a === NOTHING || b === NOTHING) return a === NOTHING ? b : a;
  const items = [a, b].filter((each) => mayBe(each, 'array')).map((each) => each.items);
  // Alternatives that only list properties leave the type, and so null, to the schema around them.
  const [x, y] = !a.sorts && !b.sorts && a.isStruct && b.isStruct ? [] : [meantSorts(a), meantSorts(b)];
  return {
    ...documentsOfEither(a, b),
    sorts: x && y && new Set([...x, ...y]),
    items: items.length > 0 && items.every((each) => each !== undefined) ? items.reduce(either) : undefined,
  };
});

function commonSorts(a: ReadonlySet<Sort>, b: ReadonlySet<Sort>): Set<Sort> {
  const within = (own: ReadonlySet<Sort>, others: ReadonlySet<Sort>): Sort[] =>
    [...own].filter((sort) => others.has(sort) || [...others].some((other) => COVERS[other]?.includes(sort)));
  return new Set([...within(a, b), ...within(b, a)]);
}

function commonProperty(x: Property | undefined, y: Property | undefined): Property {
  if (!x || !y) return (x ?? y)!;
  // What only some alternatives say does not bind every document.
  if (x.isPartial !== y.isPartial) return x.isPartial ? y : x;
  return { allowed: (x.isPartial ? either : both)(x.allowed, y.allowed), isPartial: x.isPartial };
}

/** `allOf`, and the keywords that stand side by side in one schema. */
export const both: Combine = remembered((a, b) => {
  if (a === NOTHING || b === NOTHING) return NOTHING;
  if (a === ANYTHING || b === ANYTHING) return a === ANYTHING ? b : a;
  return {
    sorts: a.sorts && b.sorts ? commonSorts(a.sorts, b.sorts) : (a.sorts ?? b.sorts),
    items: a.items && b.items ? both(a.items, b.items) : (a.items ?? b.items),
    properties: new Map(
      namesIn(a, b).map((name) => [name, commonProperty(a.properties.get(name), b.properties.get(name))]),
    ),
    required: new Set([...a.required, ...b.required]),
    isStruct: a.isStruct || b.isStruct,
    rest: a.rest && b.rest ? both(a.rest, b.rest) : (a.rest ?? b.rest),
  };
});

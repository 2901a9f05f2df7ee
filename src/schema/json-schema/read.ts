import { ConfigError } from '../../support/errors.js';
import { MAX_DEPTH } from '../../support/limits.js';
import { isPlainObject, type Fields } from '../../support/objects.js';
import { quote, show } from '../../support/text.js';
import { ANYTHING, both, either, NOTHING, ofSorts, type Allowed } from './allowed.js';
import { PathTracker } from '../path-tracker.js';
import { sortsOf } from './sorts.js';

/** A level of a document may take a property, a union and a reference. */
const MAX_NESTED = 3 * MAX_DEPTH;

/** What a JSON Schema allows. In a `validator`, "string" is the server's word, and means only a string. */
export function readJsonSchema(root: unknown, origin: 'validator' | 'unknown'): Allowed {
  const tracker = new PathTracker();
  // Zod names its dialect, and Mongoose does not.
  const mayBeMongoose = origin === 'unknown' && isPlainObject(root) && root.$schema === undefined;
  return tracker.locating(() => new Reader(root, tracker, mayBeMongoose).read(root));
}

function listAt(node: Fields, keyword: string): unknown[] {
  const list = node[keyword] ?? [];
  if (!Array.isArray(list)) throw new ConfigError(`${keyword} is ${show(list)}. Give a list.`);
  return list;
}

function entriesAt(node: Fields, keyword: string): [string, unknown][] {
  const object = node[keyword] ?? {};
  if (!isPlainObject(object)) throw new ConfigError(`${keyword} is ${show(object)}. Give an object.`);
  return Object.entries(object);
}

function pointedAt(root: unknown, pointer: string): unknown {
  const steps = pointer.split('/').map((step) => step.replaceAll('~1', '/').replaceAll('~0', '~'));
  const inside = (outer: unknown, step: string): unknown =>
    typeof outer === 'object' && outer !== null && Object.hasOwn(outer, step) ? (outer as Fields)[step] : undefined;
  return steps[0] === '#' ? steps.slice(1).reduce(inside, root) : undefined;
}

function unescaped(pointer: string): string {
  try {
    return decodeURIComponent(pointer);
  } catch {
    return pointer;
  }
}

class Reader {
  private readonly known = new Map<object, Allowed>();
  /** The parts that name null, which `Allowed` forgets beside a part that allows anything. */
  private readonly namingNull = new Set<unknown>();
  private depth = 0;

  constructor(
    private readonly root: unknown,
    private readonly tracker: PathTracker,
    private readonly mayBeMongoose: boolean,
  ) {}

  read(node: unknown): Allowed {
    if (typeof node === 'boolean') return node ? ANYTHING : NOTHING;
    if (!isPlainObject(node))
      throw new ConfigError(`found ${show(node)} where a schema belongs. Give an object, such as {"type": "string"}.`);
    if (!this.known.has(node)) {
      if (++this.depth > MAX_NESTED)
        throw new ConfigError(`it nests more than ${MAX_DEPTH} levels. Declare the deep part as {}.`);
      // No column can hold itself, so a part that recurs is kept as it is stored.
      this.known.set(node, ANYTHING);
      this.known.set(node, this.combined(node));
      this.depth--;
    }
    return this.known.get(node)!;
  }

  private combined(node: Fields): Allowed {
    if (node.not === true || (isPlainObject(node.not) && Object.keys(node.not).length === 0)) return NOTHING;
    const unions = ['anyOf', 'oneOf'].filter((keyword) => node[keyword] !== undefined);
    const referred = this.referred(node);
    const allowed = [
      this.own(node),
      this.read(referred),
      ...listAt(node, 'allOf').map((part) => this.read(part)),
      ...unions.map((keyword) => this.union(listAt(node, keyword))),
      this.conditional(node),
    ].reduce(both);
    // Zod prints `.nullable().meta({ bsonType })` as that type beside the nullable part, or beside a reference to it.
    const parts = [referred, ...listAt(node, 'allOf'), ...listAt(node, 'anyOf')];
    const wrapsNull = parts.some((part) => this.namingNull.has(part));
    if (wrapsNull || node.nullable === true || [node.type].flat().includes('null')) this.namingNull.add(node);
    const isNullable = node.nullable === true || (wrapsNull && node.bsonType !== undefined);
    return isNullable ? either(allowed, ofSorts(['null'])) : allowed;
  }

  private union(parts: readonly unknown[]): Allowed {
    return parts.map((part) => this.read(part)).reduce(either, NOTHING);
  }

  private own(node: Fields): Allowed {
    const sorts = sortsOf(node, this.mayBeMongoose);
    const properties = entriesAt(node, 'properties').map(
      ([name, part]) => [name, { allowed: this.tracker.under(name, () => this.read(part)), isPartial: false }] as const,
    );
    const required = listAt(node, 'required');
    if (!required.every((name) => typeof name === 'string'))
      throw new ConfigError(`required is ${show(required)}. Give a list of names.`);
    const patterned = entriesAt(node, 'patternProperties').map(([, part]) => part);
    const additional = node.additionalProperties ?? node.unevaluatedProperties ?? false;
    const rest = this.tracker.under('*', () => this.union([...patterned, additional]));
    return {
      sorts: sorts && new Set(sorts),
      items: this.items(node),
      properties: new Map(properties),
      required: new Set(required),
      isStruct: properties.length > 0,
      rest: rest === NOTHING ? undefined : rest,
    };
  }

  /** A tuple is an array of all that its places allow. */
  private items(node: Fields): Allowed | undefined {
    const isOldTuple = Array.isArray(node.items);
    const places = listAt(node, isOldTuple ? 'items' : 'prefixItems');
    const rest = isOldTuple ? node.additionalItems : node.items;
    if (places.length === 0 && rest === undefined) return undefined;
    const isFull = places.length > 0 && typeof node.maxItems === 'number' && node.maxItems <= places.length;
    return this.union([...places, isFull ? false : (rest ?? true)]);
  }

  /** The fields that a document has only under some condition. */
  private conditional(node: Fields): Allowed {
    const dependent = [...entriesAt(node, 'dependentSchemas'), ...entriesAt(node, 'dependencies')];
    const parts = [node.then, node.else, ...dependent.map(([, part]) => part)].filter(isPlainObject);
    return parts.length > 0 ? this.union([true, ...parts]) : ANYTHING;
  }

  /** The part that `$ref` points at, or without one the schema that allows anything. */
  private referred(node: Fields): unknown {
    const dynamic = ['$dynamicRef', '$recursiveRef'].find((keyword) => node[keyword] !== undefined);
    if (dynamic) throw new ConfigError(`${dynamic} is not followed. Use $ref, or {} for a value of any type.`);
    const { $ref } = node;
    if ($ref === undefined) return true;
    if (typeof $ref !== 'string' || !/^#($|\/)/.test($ref)) {
      throw new ConfigError(
        `$ref is ${show($ref)}, and only a path inside this schema is followed. Put that part under $defs, and write "#/$defs/name".`,
      );
    }
    // Zod leaves a percent sign in a name as it is.
    const target = pointedAt(this.root, $ref) ?? pointedAt(this.root, unescaped($ref));
    if (target === undefined)
      throw new ConfigError(`$ref points at ${quote($ref)}, which the schema lacks. Add it, or correct the path.`);
    return target;
  }
}

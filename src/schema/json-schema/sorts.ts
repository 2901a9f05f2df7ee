import { ConfigError } from '../../support/errors.js';
import type { Fields } from '../../support/objects.js';
import { quote, show, suggest } from '../../support/text.js';
import type { Sort } from './allowed.js';

const JSON_TYPES = new Map<string, Sort>([
  ['string', 'text'],
  ['number', 'number'],
  ['integer', 'whole'],
  ['boolean', 'boolean'],
  ['object', 'document'],
  ['array', 'array'],
  ['null', 'null'],
]);

const RARE_BSON_TYPES = 'timestamp regex javascript javascriptWithScope symbol dbPointer undefined minKey maxKey';

const BSON_TYPES = new Map<string, Sort>([
  ['string', 'string'],
  ['number', 'number'],
  ['int', 'integer'],
  ['long', 'long'],
  ['double', 'double'],
  ['decimal', 'decimal'],
  ['bool', 'boolean'],
  ['date', 'timestamp'],
  ['objectId', 'objectId'],
  ['binData', 'binary'],
  ['object', 'document'],
  ['array', 'array'],
  ['null', 'null'],
  ...RARE_BSON_TYPES.split(' ').map((name) => [name, 'other'] as const),
]);

/** How Mongoose 9 marks an ObjectId, which it calls a string. */
const MONGOOSE_ID_PATTERN = '^[A-Fa-f0-9]{24}$';

function named(node: Fields, keyword: 'type' | 'bsonType'): Sort[] | undefined {
  if (node[keyword] === undefined) return undefined;
  const known = keyword === 'type' ? JSON_TYPES : BSON_TYPES;
  const names = [node[keyword]].flat();
  if (names.length === 0) throw new ConfigError(`${keyword} is an empty list. Name a type, or remove it.`);
  return names.map((name) => {
    // YAML reads the word null as the value.
    const sort = known.get(name === null ? 'null' : (name as string));
    if (sort) return sort;
    if (typeof name !== 'string') throw new ConfigError(`${keyword} has ${show(name)}. Give a name, such as "string".`);
    const remedy =
      keyword === 'type' && BSON_TYPES.has(name)
        ? `Write "bsonType": ${quote(name)}.`
        : suggest(name, [...known.keys()]);
    throw new ConfigError(`${quote(name)} is not a ${keyword} of JSON Schema. ${remedy}`);
  });
}

function listedValues(node: Fields): unknown[] | undefined {
  if (node.const !== undefined) return [node.const];
  if (node.enum === undefined || Array.isArray(node.enum)) return node.enum;
  throw new ConfigError(`enum is ${show(node.enum)}. Give a list.`);
}

function sortOfValue(value: unknown): Sort {
  if (value === null) return 'null';
  return typeof value === 'object' ? 'other' : (JSON_TYPES.get(typeof value) ?? 'other');
}

function fitsInt32({ format, minimum, maximum, exclusiveMinimum, exclusiveMaximum }: Fields): boolean {
  const bound = (value: unknown): number => {
    if (typeof value === 'string') throw new ConfigError(`a bound is the text ${show(value)}. Write it as a number.`);
    // Draft 4 has flags in place of the exclusive bounds.
    return typeof value === 'number' ? value : NaN;
  };
  return (
    format === 'int32' ||
    ((bound(minimum) >= -(2 ** 31) || bound(exclusiveMinimum) >= -(2 ** 31) - 1) &&
      (bound(maximum) < 2 ** 31 || bound(exclusiveMaximum) <= 2 ** 31))
  );
}

/** The types that one schema's own keywords allow, or undefined if they name none. */
export function sortsOf(node: Fields, mayBeMongoose: boolean): Sort[] | undefined {
  const values = listedValues(node);
  // OpenAPI has no type for null.
  if (values?.length === 1 && values[0] === null) return ['null'];
  const json = named(node, 'type');
  const bson = named(node, 'bsonType');
  const sorts = bson ? [...bson, ...(json ?? []).filter((sort) => sort === 'null')] : json;
  return (sorts ?? values?.map(sortOfValue))?.map((sort) => {
    if (sort === 'whole' && fitsInt32(node)) return 'integer';
    if (sort === 'text' && mayBeMongoose && node.pattern === MONGOOSE_ID_PATTERN) return 'objectId';
    return sort === 'binary' && node.format === 'uuid' ? 'uuid' : sort;
  });
}

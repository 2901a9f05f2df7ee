import { ConfigError } from '../support/errors.js';
import { MAX_DEPTH, MAX_SCHEMA_FIELDS } from '../support/limits.js';
import { isPlainObject, type Fields } from '../support/objects.js';
import { quote, show, suggest } from '../support/text.js';
import { DataType, type Field } from './data-type.js';
import { PathTracker } from './path-tracker.js';
import { Schema } from './schema.js';
import { mapOf, typeNamed } from './parse-type.js';
import { sparkName } from './spark-names.js';
import { t } from './t.js';

const KEYS = {
  struct: ['type', 'fields'],
  array: ['type', 'elementType', 'containsNull'],
  map: ['type', 'keyType', 'valueType', 'valueContainsNull'],
  field: ['name', 'type', 'nullable', 'metadata'],
  notes: ['type', 'coerce', 'exact', 'nullable', 'optional', 'placeholder', 'doubles'],
};

/** Reads Spark's schema JSON, with the notes that `toJSON` leaves in each field's metadata. */
export function parseSchemaJson(json: unknown): Schema {
  const parser = new JsonParser();
  return parser.tracker.locating(() => {
    const isStruct = isPlainObject(json) && typeof json.type === 'string' && json.type.toLowerCase() === 'struct';
    if (isStruct) return parser.type(json, {}, 0) as Schema;
    throw new ConfigError(
      'it does not describe a document. It must start as {"type": "struct", "fields": […]}, or in JSON Schema as {"type": "object", "properties": {…}}.',
    );
  });
}

function objectWith(value: unknown, known: readonly string[]): Fields {
  if (!isPlainObject(value))
    throw new ConfigError(`found ${show(value)} where an object belongs. Give one with: ${known.join(', ')}.`);
  const unknownKey = Object.keys(value).find((key) => !known.includes(key));
  if (unknownKey !== undefined)
    throw new ConfigError(`${quote(unknownKey)} is not a key here. ${suggest(unknownKey, known)}`);
  return value;
}

function flag(fields: Fields, key: string, fallback: boolean): boolean {
  const value = fields[key] === undefined ? fallback : fields[key];
  if (typeof value !== 'boolean') throw new ConfigError(`${key} is ${show(value)}. Write true or false.`);
  return value;
}

class JsonParser {
  readonly tracker = new PathTracker();
  /** Counted on the way, since an object may refer to one part many times over. */
  private fieldCount = 0;

  type(json: unknown, notes: Fields, depth: number): DataType {
    if (depth > MAX_DEPTH)
      throw new ConfigError(`it nests more than ${MAX_DEPTH} levels. Declare the deep part as "any".`);
    if (typeof json === 'string') return leaf(json, notes);
    const kind = isPlainObject(json) && typeof json.type === 'string' ? json.type.toLowerCase() : undefined;
    if (kind !== 'struct' && kind !== 'array' && kind !== 'map') {
      throw new ConfigError(
        `${show(json)} is not a type. Give a name such as "string", or an object whose type is "struct", "array" or "map".`,
      );
    }
    const parts = objectWith(json, KEYS[kind]);
    const element = (key: string, nullKey: string): DataType =>
      this.type(parts[key], notes, depth + 1).modified({ isNullable: flag(parts, nullKey, true) });
    if (kind === 'array') return new DataType({ kind, element: element('elementType', 'containsNull') });
    if (kind === 'map')
      return mapOf(this.type(parts.keyType, {}, depth + 1), element('valueType', 'valueContainsNull'));
    if (!Array.isArray(parts.fields)) throw new ConfigError(`fields is ${show(parts.fields)}. Give a list.`);
    return new Schema(Array.from(parts.fields, (field, index) => this.field(field, index, depth)));
  }

  private field(json: unknown, index: number, depth: number): Field {
    if (++this.fieldCount > MAX_SCHEMA_FIELDS)
      throw new ConfigError('it has more than 10,000 fields. Declare the wide part as a map.');
    const { path } = this.tracker;
    path.push(`#${index + 1}`);
    const parts = objectWith(json, KEYS.field);
    const { name } = parts;
    if (typeof name !== 'string')
      throw new ConfigError(`a field's name is ${name === undefined ? 'missing' : show(name)}. Give a text.`);
    path[path.length - 1] = name;
    const notes = objectWith((parts.metadata as Fields | undefined)?.tidemark ?? {}, KEYS.notes);
    const isNullable = flag(notes, 'nullable', flag(parts, 'nullable', true));
    const isOptional = flag(notes, 'optional', false);
    const bare = this.type(parts.type, notes, depth + 1);
    const type = bare.modified({ isNullable: isNullable || bare.isRescued, isOptional });
    path.pop();
    return { name, type };
  }
}

function leaf(text: string, notes: Fields): DataType {
  const [, name, numbers = ''] = /^([^(]*)(?:\(\s*(\d+\s*(?:,\s*\d+\s*)?)\))?$/.exec(text.trim()) ?? [undefined, text];
  const spark = typeNamed(name!.trim(), numbers.match(/\d+/g)?.map(Number) ?? []);
  if (notes.type !== undefined && typeof notes.type !== 'string')
    throw new ConfigError(`the type in its metadata is ${show(notes.type)}. Give a name.`);
  const type = notes.type === undefined ? spark : ownType(notes.type, spark, text);
  const isExact = flag(notes, 'exact', false);
  const coerces = flag(notes, 'coerce', type.coerces && !isExact);
  return type.modified({
    coerces,
    isExact: isExact && !coerces,
    isPlaceholder: flag(notes, 'placeholder', false),
    readsDoubles: flag(notes, 'doubles', false),
  });
}

/** The metadata names a type that Spark lacks, beside Spark's stand-in for it. Any other type there is the user's edit. */
function ownType(name: string, written: DataType, text: string): DataType {
  const own = name === 'decimal' ? t.decimal() : typeNamed(name, []);
  const standIn = sparkName(own.shape, 'json');
  if (sparkName(written.shape, 'json') === standIn) return own;
  if (name === 'decimal') return written;
  throw new ConfigError(
    `its type is ${quote(text)}, and the type in its metadata is ${quote(name)}. Remove the one in the metadata, or write ${quote(standIn)} for the other.`,
  );
}

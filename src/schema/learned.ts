import { ConfigError } from '../support/errors.js';
import { isPlainObject } from '../support/objects.js';
import { DataType, type Field } from './data-type.js';
import { parseSchemaJson } from './parse-json.js';
import { printJson, type SchemaJSON } from './print.js';
import { Schema } from './schema.js';
import { isWidening } from './widen.js';

/** One way in which a schema has grown. */
export interface SchemaChange {
  /** The names of the fields that lead to it. Arrays and maps are passed without a name. */
  readonly names: readonly string[];
  /** Those names, with dots. */
  readonly path: string;
  /** A number is `widened`, a placeholder `resolved`, and a type that may now be null or missing `relaxed`. */
  readonly kind: 'added' | 'widened' | 'resolved' | 'relaxed';
  /** For a change inside an array or a map, the types of its values. */
  readonly from: DataType | undefined;
  readonly to: DataType;
}

/** What a stream has learned, as its record keeps it: each field that differs from the declared schema. */
export type Learned = readonly {
  /** The names of the fields around it. */
  readonly under: readonly string[];
  readonly isNew: boolean;
  readonly field: SchemaJSON['fields'][number];
}[];

export function changeAt(
  names: readonly string[],
  kind: SchemaChange['kind'],
  from: DataType | undefined,
  to: DataType,
): SchemaChange {
  return { names, path: names.join('.'), kind, from, to };
}

/** How `to` has grown out of `from`. What lies inside a new field is not listed. */
export function changesBetween(from: DataType, to: DataType, names: readonly string[] = []): SchemaChange[] {
  if (from === to) return [];
  const change = (kind: SchemaChange['kind']): SchemaChange[] => [changeAt(names, kind, from, to)];
  if (from.isPlaceholder && !to.isPlaceholder) return change('resolved');
  const relaxed = (to.isNullable && !from.isNullable) || (to.isOptional && !from.isOptional) ? change('relaxed') : [];
  const [a, b] = [from.shape, to.shape];
  if ('element' in a && 'element' in b && a.kind === b.kind)
    return [...relaxed, ...changesBetween(a.element, b.element, names)];
  if (a.kind !== 'struct' || b.kind !== 'struct')
    return isWidening(from, to) ? [...relaxed, ...change('widened')] : relaxed;
  const known = new Map(a.fields.map(({ name, type }) => [name, type]));
  const inner = b.fields.flatMap(({ name, type }) => {
    const before = known.get(name);
    return before
      ? changesBetween(before, type, [...names, name])
      : changeAt([...names, name], 'added', undefined, type);
  });
  return [...relaxed, ...inner];
}

/** The fields of a struct, or of the one at the bottom of arrays and maps. */
export function fieldsIn({ shape }: DataType): readonly Field[] {
  if ('element' in shape) return fieldsIn(shape.element);
  return shape.kind === 'struct' ? shape.fields : [];
}

export function typeAt(schema: DataType, names: readonly string[]): DataType | undefined {
  return names.reduce<DataType | undefined>(
    (type, step) => type && fieldsIn(type).find(({ name }) => name === step)?.type,
    schema,
  );
}

export function learnedField(names: readonly string[], type: DataType, isNew: boolean): Learned[number] {
  return { under: names.slice(0, -1), isNew, field: printJson([{ name: names.at(-1)!, type }]).fields[0] };
}

export function packLearned(declared: Schema, evolved: Schema): Learned {
  const changes = new Map(changesBetween(declared, evolved).map((change) => [change.names.join('\0'), change]));
  return [...changes.values()].map(({ names, kind }) => learnedField(names, typeAt(evolved, names)!, kind === 'added'));
}

/** The declared schema may have been edited since. What no longer applies to it, or is damaged, is left out. */
export function withLearned<Row>(declared: Schema<Row>, stored: Learned | undefined): Schema<Row> {
  let schema: DataType = declared;
  for (const entry of Array.isArray(stored) ? (stored as unknown[]) : []) {
    if (!isPlainObject(entry) || !Array.isArray(entry.under)) continue;
    try {
      const learned = parseSchemaJson({ type: 'struct', fields: [entry.field] });
      schema = withinStruct(schema, entry.under, (fields) =>
        mergedFields(fields, learned.fields, entry.isNew === true),
      );
    } catch (error) {
      if (!(error instanceof ConfigError)) throw error;
    }
  }
  return schema === declared ? declared : (new Schema(fieldsIn(schema)) as Schema<Row>);
}

/** With other fields in the struct that the names lead to, if there is one. */
function withinStruct(
  type: DataType,
  names: readonly unknown[],
  change: (fields: readonly Field[]) => readonly Field[],
): DataType {
  const { shape } = type;
  if ('element' in shape) return new DataType({ ...shape, element: withinStruct(shape.element, names, change) }, type);
  if (shape.kind !== 'struct') return type;
  const inner = (field: Field): Field =>
    field.name === names[0] ? { ...field, type: withinStruct(field.type, names.slice(1), change) } : field;
  return new DataType({ ...shape, fields: names.length === 0 ? change(shape.fields) : shape.fields.map(inner) }, type);
}

function mergedFields(declared: readonly Field[], learned: readonly Field[], adds: boolean): Field[] {
  const rest = new Map(learned.map((field) => [field.name, field]));
  const fields = declared.map((field) => {
    const other = rest.get(field.name);
    rest.delete(field.name);
    return other && !field.type.isRescued ? { ...field, type: merged(field.type, other.type) } : field;
  });
  return adds ? [...fields, ...rest.values()] : fields;
}

/** Where the learned type could not have grown out of the declared one, the declared one holds. */
function merged(declared: DataType, learned: DataType): DataType {
  const [a, b] = [declared.shape, learned.shape];
  const gaps = {
    isNullable: declared.isNullable || learned.isNullable,
    isOptional: declared.isOptional || learned.isOptional,
  };
  if (declared.isPlaceholder) return learned.modified(gaps);
  if (isWidening(declared, learned))
    return new DataType(b, { ...declared, ...gaps, readsDoubles: learned.readsDoubles });
  if (a.kind !== b.kind) return declared;
  if (a.kind === 'struct') return new DataType({ ...a, fields: mergedFields(a.fields, fieldsIn(learned), true) }, gaps);
  if ('element' in a && 'element' in b) return new DataType({ ...a, element: merged(a.element, b.element) }, gaps);
  return declared.modified(gaps);
}

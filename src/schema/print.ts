import { printable } from '../support/text.js';
import { isUuidText, type DataType, type Field } from './data-type.js';
import { isOwnType, sparkName } from './spark-names.js';

/** A schema in Spark's JSON form. */
export interface SchemaJSON {
  readonly type: 'struct';
  readonly fields: readonly {
    readonly name: string;
    readonly type: unknown;
    readonly nullable: boolean;
    readonly metadata: object;
  }[];
}

export function printJson(fields: readonly Field[]): SchemaJSON {
  return {
    type: 'struct',
    fields: fields.map(({ name, type }) => ({
      name,
      type: typeJson(type),
      nullable: type.isNullable || type.isOptional,
      metadata: metadataOf(type),
    })),
  };
}

function typeJson({ shape }: DataType): unknown {
  if (shape.kind === 'struct') return printJson(shape.fields);
  if (!('element' in shape)) return sparkName(shape, 'json');
  const { element } = shape;
  if (shape.kind === 'array')
    return { type: 'array', elementType: typeJson(element), containsNull: element.isNullable };
  return { type: 'map', keyType: 'string', valueType: typeJson(element), valueContainsNull: element.isNullable };
}

/** What Spark's form cannot say, about the field and about the type at the bottom of its arrays and maps. */
function metadataOf(type: DataType): object {
  let leaf = type;
  while ('element' in leaf.shape) leaf = leaf.shape.element;
  const { shape } = leaf;
  const tidemark = {
    ...(isOwnType(shape) && { type: leaf.isRescued ? 'rescued' : shape.kind }),
    ...(isUuidText(shape) && { type: 'uuidText' }),
    ...(leaf.coerces !== (shape.kind === 'string' && !isUuidText(shape)) && { coerce: leaf.coerces }),
    ...(leaf.isExact && shape.kind !== 'struct' && { exact: true }),
    ...(leaf.isPlaceholder && { placeholder: true }),
    ...(leaf.readsDoubles && { doubles: true }),
    ...(type.isOptional && { optional: true }),
    ...(type.isOptional && !type.isNullable && { nullable: false }),
  };
  return Object.keys(tidemark).length > 0 ? { tidemark } : {};
}

export function printDDL(fields: readonly Field[], separator: string = ' '): string {
  const printed = fields.map(({ name, type }) => {
    const quoted = /^[a-z_]\w*$/i.test(name) ? name : `\`${name.replaceAll('`', '``')}\``;
    return `${quoted}${separator}${typeDDL(type)}${type.isNullable || type.isOptional ? '' : ' NOT NULL'}`;
  });
  return printed.join(', ');
}

function typeDDL({ shape, isRescued }: DataType): string {
  // As a STRING it would be read back as a field that rescues nothing.
  if (isRescued) return 'RESCUED';
  // As a STRING it would read a UUID as base64.
  if (isUuidText(shape)) return 'UUIDTEXT';
  if (shape.kind === 'struct') return `STRUCT<${printDDL(shape.fields, ': ')}>`;
  if (!('element' in shape)) return sparkName(shape, 'ddl').toUpperCase();
  return `${shape.kind === 'array' ? 'ARRAY<' : 'MAP<STRING, '}${typeDDL(shape.element)}>`;
}

/** `.exact()` is printed once, on the outermost type that has it. */
export function printTypeScript(type: DataType, indent: string = '', isInExact: boolean = false): string {
  const modifiers = [
    // In code, only coercion makes a decimal read doubles.
    (type.coerces || type.readsDoubles) && '.coerce()',
    type.isExact && !isInExact && !type.readsDoubles && '.exact()',
    type.isNullable && !type.isRescued && '.nullable()',
    type.isOptional && '.optional()',
  ];
  const name = type.isRescued ? 'rescued' : isUuidText(type.shape) ? 'uuidText' : type.shape.kind;
  return `t.${name}(${argumentsOf(type, indent)})${modifiers.filter(Boolean).join('')}`;
}

function argumentsOf({ shape, isExact }: DataType, indent: string): string {
  if (shape.kind === 'decimal' && shape.precision !== undefined) return `${shape.precision}, ${shape.scale}`;
  if ('element' in shape) return printTypeScript(shape.element, indent, isExact);
  if (shape.kind !== 'struct') return '';
  const lines = shape.fields.map(
    ({ name, type }) => `${indent}  ${propertyKey(name)}: ${printTypeScript(type, `${indent}  `, isExact)},\n`,
  );
  return lines.length === 0 ? '{}' : `{\n${lines.join('')}${indent}}`;
}

function propertyKey(name: string): string {
  // Without the brackets, this key would set the literal's prototype.
  if (name === '__proto__') return "['__proto__']";
  return /^[a-z_$][\w$]*$/i.test(name) ? name : `'${printable(name.replace(/['\\]/g, '\\$&'))}'`;
}

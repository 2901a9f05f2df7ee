import type { Binary } from 'mongodb';
import { MARK_TYPES, type MarkType, type MarkValue } from '../hwm/value.js';
import type { DataType, TypeShape } from '../schema/data-type.js';
import { ConfigError } from '../support/errors.js';
import { badOption } from '../support/options.js';
import { quote, suggest } from '../support/text.js';

type PathsUnder<Name extends string, Value> = unknown extends Value
  ? Name | `${Name}.${string}`
  : NonNullable<Value> extends boolean | readonly unknown[] | Binary
    ? never
    : NonNullable<Value> extends MarkValue
      ? Name
      : `${Name}.${MarkPath<NonNullable<Value>>}`;

/** The fields and dotted paths of a row that a mark can follow. */
export type MarkPath<Row> = unknown extends Row
  ? string
  : { [Name in keyof Row & string]-?: PathsUnder<Name, Row[Name]> }[keyof Row & string];

/** The compiler's error for a wrong `expression` is that it is not this text. */
type NoSuchField<Path extends string> =
  `A mark cannot follow '${Path}'. Name a number, time, ObjectId or string field of dfSchema.`;

/** `${Path}` infers only from a literal. Any other type gives `never`, and is left to `DBReaderOptions`. */
type Checked<Row, Path extends string> = string extends Path
  ? string
  : Path extends MarkPath<Row>
    ? `${Path}`
    : NoInfer<NoSuchField<Path>>;

/**
 * Moves the compiler's error from the whole of a reader's options to a wrong `hwm.expression`. `Path` is inferred as that
 * text. A pipeline, which allows any path, widens it to `string` through `toString`.
 */
export interface ExpressionCheck<Row, Path extends string> {
  pipeline?: Path | { toString(): Path } | NonNullable<unknown>;
  hwm?: { name: string; expression?: [Path] extends [never] ? string : Checked<Row, Path> };
}

const NUMBERS: TypeShape['kind'][] = ['byte', 'short', 'integer', 'long', 'float', 'double', 'decimal'];

/** The stored types that each kind of field reads and that a mark can have. */
const STORED_TYPES: Partial<Record<TypeShape['kind'], readonly MarkType[]>> = {
  ...Object.fromEntries(NUMBERS.map((kind) => [kind, ['number']])),
  timestamp: ['date', 'timestamp'],
  day: ['date'],
  objectId: ['objectId'],
  string: ['string', 'objectId'],
  any: MARK_TYPES,
};

/** The stored path behind a path through a row, and the types that a mark on it may have. */
export function resolveExpression(
  schema: DataType,
  path: string,
): { path: string; types: readonly MarkType[]; isCoerced: boolean } {
  const refusal = (fault: string): ConfigError =>
    badOption('DBReader', 'hwm.expression', `hwm.expression ${quote(path)} ${fault}`);
  let type = schema;
  const steps = path.split('.');
  for (const [depth, step] of steps.entries()) {
    const { shape } = type;
    if (shape.kind === 'any') break;
    if (shape.kind === 'map') {
      type = shape.element;
    } else if (shape.kind === 'struct') {
      const names = shape.fields.map(({ name, property }) => property ?? name);
      if (names.includes(step)) ({ type, name: steps[depth] } = shape.fields[names.indexOf(step)]);
      else if (names.some((name) => name.includes('.') && path.endsWith(name)))
        throw refusal('names a field with a dot, which a query cannot reach. Choose another field.');
      else throw refusal(`is not in the schema, which has no field ${quote(step)} there. ${suggest(step, names)}`);
    } else {
      throw refusal(`leads through a field of the type ${type}. A path may lead only through structs and maps.`);
    }
  }
  const own = STORED_TYPES[type.shape.kind];
  if (!own)
    throw refusal(
      `has the type ${type}, which has no order to follow. Choose a number, a time, an ObjectId or a string.`,
    );
  // Numbers and times that are stored as text would be followed in the order of text, where 10 lies below 9.
  const coercesAnything = type.coerces && type.shape.kind === 'string';
  return {
    path: steps.join('.'),
    types: coercesAnything ? MARK_TYPES : own,
    isCoerced: type.coerces && !coercesAnything,
  };
}

/** False if the schema has this path with a type that is not text, as after a pipeline that converts it. */
export function declaresText(schema: DataType, path: string): boolean {
  try {
    return resolveExpression(schema, path).types.includes('string');
  } catch {
    // Under a pipeline the path need not be in the schema.
    return true;
  }
}

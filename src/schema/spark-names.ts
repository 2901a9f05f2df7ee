import { ConfigError } from '../support/errors.js';
import { quote, suggest } from '../support/text.js';
import { DataType, type ScalarKind, type TypeShape } from './data-type.js';
import { decimalType } from './decimal-type.js';
import { t } from './t.js';

/** Spark's names for each kind: that of its JSON, that of its DDL, and others that it accepts. */
const SPARK_NAMES: Partial<Record<ScalarKind, readonly string[]>> = {
  string: ['string', 'string', 'varchar', 'char'],
  boolean: ['boolean', 'boolean'],
  byte: ['byte', 'tinyint'],
  short: ['short', 'smallint'],
  integer: ['integer', 'int'],
  long: ['long', 'bigint'],
  float: ['float', 'float', 'real'],
  double: ['double', 'double'],
  timestamp: ['timestamp', 'timestamp', 'timestamp_ltz'],
  day: ['date', 'date'],
  binary: ['binary', 'binary'],
  null: ['void', 'void', 'null'],
};

/** Kinds that Spark lacks, each with the nearest that it has. Their own names parse too. */
const STAND_INS: Partial<Record<ScalarKind, ScalarKind>> = { objectId: 'string', any: 'string', uuid: 'binary' };

const KINDS = new Map<string, ScalarKind>([
  ...Object.entries(SPARK_NAMES).flatMap(([kind, names]) => names.map((name) => [name, kind as ScalarKind] as const)),
  ...Object.keys(STAND_INS).map((kind) => [kind.toLowerCase(), kind as ScalarKind] as const),
]);

/** Whether Spark and Arrow know the type only by a stand-in, so that its own name has to go into metadata. */
export function isOwnType(shape: TypeShape): boolean {
  return shape.kind in STAND_INS || (shape.kind === 'decimal' && shape.precision === undefined);
}

/** Spark's name for a type that holds no other. */
export function sparkName(shape: TypeShape, notation: 'json' | 'ddl'): string {
  if (shape.kind === 'decimal') return `decimal(${shape.precision ?? 38},${shape.scale ?? 18})`;
  const kind = shape.kind as ScalarKind;
  return SPARK_NAMES[STAND_INS[kind] ?? kind]![notation === 'json' ? 0 : 1];
}

/** The type that Spark means by a name and the numbers in brackets after it. Strings coerce, as they do there. */
export function typeNamed(written: string, numbers: readonly number[]): DataType {
  const name = written.toLowerCase();
  if (name === 'timestamp_ntz')
    throw new ConfigError('timestamp_ntz is a time without a zone, which MongoDB cannot store. Use timestamp.');
  if (/^(calendar)?interval/.test(name))
    throw new ConfigError('interval types have no BSON type. Store the length as a number, and use bigint.');
  if (['decimal', 'dec', 'numeric'].includes(name) && numbers.length <= 2)
    return decimalType(numbers[0] ?? 10, numbers[1] ?? 0);
  if (name === 'rescued' && numbers.length === 0) return t.rescued();
  if (name === 'uuidtext' && numbers.length === 0) return t.uuidText();
  const kind = KINDS.get(name);
  if (!kind)
    throw new ConfigError(
      `${quote(written)} is not a type. ${suggest(name, [...KINDS.keys(), 'uuidtext', 'decimal', 'array', 'map', 'struct'])}`,
    );
  if (numbers.length > (name.endsWith('char') ? 1 : 0))
    throw new ConfigError(`${name} takes no such numbers in brackets. Remove them.`);
  return new DataType({ kind }, { coerces: kind === 'string' });
}

export function mapOf(key: DataType, value: DataType): DataType {
  if (key.shape.kind !== 'string')
    throw new ConfigError(`a map has keys of the type ${key}, but those of a document are text. Use string.`);
  return new DataType({ kind: 'map', element: value });
}

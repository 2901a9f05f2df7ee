import { ConfigError } from '../support/errors.js';
import { quote, suggest } from '../support/text.js';
import { DataType, type ScalarKind } from './data-type.js';
import { SPARK_NAMES, STAND_INS } from './spark-names.js';
import { t } from './t.js';

const KINDS = new Map<string, ScalarKind>([
  ...Object.entries(SPARK_NAMES).flatMap(([kind, names]) => names.map((name) => [name, kind as ScalarKind] as const)),
  ...Object.keys(STAND_INS).map((kind) => [kind.toLowerCase(), kind as ScalarKind] as const),
]);

/** The type that Spark means by a name and the numbers in brackets after it. Strings coerce, as they do there. */
export function typeNamed(written: string, numbers: readonly number[]): DataType {
  const name = written.toLowerCase();
  if (name === 'timestamp_ntz')
    throw new ConfigError('timestamp_ntz is a time without a zone, which MongoDB cannot store. Use timestamp.');
  if (/^(calendar)?interval/.test(name))
    throw new ConfigError('interval types have no BSON type. Store the length as a number, and use bigint.');
  if (['decimal', 'dec', 'numeric'].includes(name) && numbers.length <= 2)
    return t.decimal(numbers[0] ?? 10, numbers[1] ?? 0);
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

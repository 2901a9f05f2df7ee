import type { Decimal128 } from 'mongodb';
import { MAX_DIGITS } from '../bson/decimal.js';
import { ConfigError } from '../support/errors.js';
import { is } from '../support/options.js';
import { show } from '../support/text.js';
import { DataType } from './data-type.js';

/** Spark's widest decimal. A Decimal128 has 34 digits, so the rest can only be zeros. */
const MAX_PRECISION = MAX_DIGITS + 4;

export function decimalType(precision?: number, scale?: number): DataType<Decimal128, false> {
  if (precision === undefined && scale === undefined) return new DataType({ kind: 'decimal' });
  const digits = precision ?? NaN;
  const fraction = scale ?? 0;
  if (!is.integer(1, MAX_PRECISION).test(digits) || !is.integer(0, digits).test(fraction)) {
    throw new ConfigError(
      `decimal(${show(precision)}, ${show(fraction)}) is not a type. Give a precision from 1 to ${MAX_PRECISION} and a scale from 0 to the precision, or neither.`,
    );
  }
  return new DataType({ kind: 'decimal', precision: digits, scale: fraction });
}

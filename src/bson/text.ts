import { MAX_DEPTH } from '../support/limits.js';
import { copyDecimal } from './decimal.js';
import type { BsonInput } from './input.js';
import { Mismatch } from './mismatch.js';
import { MAX_DATE_MS, Tag } from './tags.js';
import { binaryStart, booleanAt, scopeStart, type Span } from './values.js';

/** A BSON value as the Spark connector reads it into a string column. Its UTF-8 must have been checked. */
export function bsonToText(input: BsonInput, span: Span): string {
  return bareText(input, span) ?? printJson(input, span, SPARK);
}

/** The text of a value that needs quotes inside JSON, and none on its own. */
export function bareText(input: BsonInput, { tag, at, end }: Span): string | undefined {
  switch (tag) {
    case Tag.String:
    case Tag.Symbol:
      return input.text(at, end);
    case Tag.ObjectId:
      return input.bytes.toString('hex', at, end);
    case Tag.Binary:
      return input.bytes.toString('base64', binaryStart(input, at, end), end);
    case Tag.Decimal:
      return copyDecimal(input.bytes, at).toString();
    case Tag.Date: {
      const time = input.int64AsNumber(at);
      return Math.abs(time) > MAX_DATE_MS ? undefined : new Date(time).toISOString().replace('.000Z', 'Z');
    }
    default:
      return undefined;
  }
}

/** As Java prints a double: always with a fraction, and with an exponent outside 0.001 to 10^7. */
export function doubleText(value: number): string {
  if (!Number.isFinite(value)) return String(value);
  const size = Math.abs(value);
  const plain = size === 0 || (size >= 1e-3 && size < 1e7);
  const [digits, exponent] = (plain ? String(size) : size.toExponential()).split('e');
  const sign = value < 0 || Object.is(value, -0) ? '-' : '';
  return `${sign}${digits.includes('.') ? digits : `${digits}.0`}${plain ? '' : `E${Number(exponent)}`}`;
}

function quotedBare(input: BsonInput, span: Span): string | undefined {
  return JSON.stringify(bareText(input, span));
}

/** Where Spark's text and Extended JSON differ. */
export interface JsonDialect {
  /** Undefined for a value that both print alike. */
  special(input: BsonInput, span: Span): string | undefined;
  key(name: string): string;
}

const SPARK: JsonDialect = { special: quotedBare, key: (name) => JSON.stringify(name) };

export function printJson(input: BsonInput, span: Span, dialect: JsonDialect, depth: number = 0): string {
  if (depth > MAX_DEPTH) throw Mismatch.tooDeep();
  const own = dialect.special(input, span);
  if (own !== undefined) return own;
  const { tag, at, end } = span;
  const { view } = input;
  const inner = (child: Span): string => printJson(input, child, dialect, depth + 1);
  switch (tag) {
    case Tag.Double:
      return doubleText(view.getFloat64(at, true));
    case Tag.Int32:
      return String(view.getInt32(at, true));
    case Tag.Int64:
      return String(view.getBigInt64(at, true));
    case Tag.Boolean:
      return String(booleanAt(input, at));
    case Tag.Date:
      return `{"$date": {"$numberLong": "${view.getBigInt64(at, true)}"}}`;
    case Tag.Timestamp:
      return `{"$timestamp": {"t": ${view.getUint32(at + 4, true)}, "i": ${view.getUint32(at, true)}}}`;
    case Tag.Array:
      return `[${input.elements(at).map(inner).join(', ')}]`;
    case Tag.Document:
      return `{${input
        .elements(at)
        .map((field) => `${dialect.key(input.name(field))}: ${inner(field)}`)
        .join(', ')}}`;
    case Tag.Regex: {
      const [pattern, options] = input.bytes.toString('utf8', at, end).split('\0');
      return `{"$regularExpression": {"pattern": ${JSON.stringify(pattern)}, "options": ${JSON.stringify(options)}}}`;
    }
    case Tag.Code:
      return `{"$code": ${JSON.stringify(input.text(at, end))}}`;
    case Tag.CodeWithScope: {
      const start = scopeStart(input, at, end);
      return `{"$code": ${JSON.stringify(input.text(at + 4, start))}, "$scope": ${inner({ tag: Tag.Document, at: start, end })}}`;
    }
    case Tag.DBPointer:
      return `{"$ref": ${JSON.stringify(input.text(at, end - 12))}, "$id": "${input.bytes.toString('hex', end - 12, end)}"}`;
    case Tag.MinKey:
      return '{"$minKey": 1}';
    case Tag.MaxKey:
      return '{"$maxKey": 1}';
    case Tag.Undefined:
      return '{"$undefined": true}';
    default:
      return 'null';
  }
}

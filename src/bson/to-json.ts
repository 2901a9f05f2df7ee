import type { BsonInput } from './input.js';
import { Tag } from './tags.js';
import { bareText, printJson, type JsonDialect } from './text.js';
import type { Span } from './values.js';

export const YEAR_10000_MS = 253_402_300_800_000;

/** The wrappers that tell a type from the plain JSON value that would stand for it. */
function wrapped(input: BsonInput, span: Span): string | undefined {
  const { tag, at } = span;
  const text = (): string => JSON.stringify(bareText(input, span));
  switch (tag) {
    case Tag.String:
      return text();
    case Tag.Symbol:
      return `{"$symbol": ${text()}}`;
    case Tag.ObjectId:
      return `{"$oid": ${text()}}`;
    case Tag.Decimal:
      return `{"$numberDecimal": ${text()}}`;
    case Tag.Binary:
      return `{"$binary": {"base64": ${text()}, "subType": "${input.bytes.toString('hex', at + 4, at + 5)}"}}`;
    case Tag.Int64:
      // The relaxed form would have most JSON parsers round it.
      return `{"$numberLong": "${input.view.getBigInt64(at, true)}"}`;
    case Tag.Double: {
      const value = input.view.getFloat64(at, true);
      return Number.isFinite(value) ? undefined : `{"$numberDouble": "${value}"}`;
    }
    case Tag.Date: {
      const time = input.int64AsNumber(at);
      return time >= 0 && time < YEAR_10000_MS ? `{"$date": ${text()}}` : undefined;
    }
    default:
      return undefined;
  }
}

export function escapedKey(name: string): string {
  const key = JSON.stringify(name);
  return name.startsWith('$') ? `"\\u0024${key.slice(2)}` : key;
}

const REVERSIBLE: JsonDialect = { special: wrapped, key: escapedKey };

/**
 * Relaxed Extended JSON on one line, but with each Int64 wrapped, and a whole double keeps its ".0". The `$` that starts
 * a field's name is escaped. That is the same JSON to any parser, and lets `fromReversibleJson` tell a document with the
 * field `$date` from a date.
 */
export function toReversibleJson(input: BsonInput, span: Span): string {
  return printJson(input, span, REVERSIBLE);
}

import { MAX_DEPTH } from '../support/limits.js';
import { plural, quote, shorten, show } from '../support/text.js';
import type { BsonInput } from './input.js';
import { MAX_DATE_MS, Tag } from './tags.js';
import { readValue, type Span } from './values.js';

export const MISSING = 'no value';

/** What could be changed apart from the value: its type in the schema, a model's constraint, nothing, or the schema's fields. */
type Blame = 'type' | 'constraint' | 'value' | 'unknown';

/** Fields and indexes as `items[2].qty`. */
export function pathOf(steps: readonly (string | number)[]): string {
  const parts = steps.map((step) => {
    if (typeof step === 'number') return `[${step}]`;
    return /^[\p{L}\p{N}_$-]+$/u.test(step) ? `.${step}` : `[${quote(step)}]`;
  });
  return parts.join('').replace(/^\./, '');
}

/**
 * A value that does not fit. It gathers its path while the stack unwinds, so that the hot loops keep none.
 * It is no Error, because a lenient read may throw millions and a stack trace costs more than a document.
 */
export class Mismatch {
  private readonly steps: (string | number)[] = [];

  constructor(
    readonly expected: string,
    readonly found: string,
    readonly blame: Blame = 'type',
    /** The BSON type of the value, if it was read from a document. */
    readonly tag?: number,
  ) {}

  static ofBson(expected: string, input: BsonInput, span: Span): Mismatch {
    return new Mismatch(expected, describeBson(input, span), 'type', span.tag);
  }

  static ofValue(expected: string, value: unknown, blame: Blame = 'type'): Mismatch {
    return new Mismatch(
      expected,
      describeValue(value),
      typeof value === 'string' && !value.isWellFormed() ? 'value' : blame,
    );
  }

  static notBson(value: unknown, expected: string = 'a BSON value'): Mismatch {
    return new Mismatch(expected, describeValue(value), 'value');
  }

  static tooDeep(): Mismatch {
    return new Mismatch(`at most ${MAX_DEPTH} levels of nesting`, 'a deeper or circular value', 'value');
  }

  /** Notes the field or index that a caught mismatch lies under. Other errors pass through. */
  static under(error: unknown, step: string | number): unknown {
    if (error instanceof Mismatch) error.steps.unshift(step);
    return error;
  }

  /** The path as a query spells it, without the indexes of arrays. */
  get fieldPath(): string {
    return this.steps.filter((step) => typeof step === 'string').join('.');
  }

  get path(): string {
    return pathOf(this.steps);
  }
}

const TYPE_NAMES = new Map<number, string>([
  [Tag.Double, 'double'],
  [Tag.Int32, 'Int32'],
  [Tag.Int64, 'Int64'],
  [Tag.Decimal, 'decimal'],
  [Tag.String, 'string'],
  [Tag.Boolean, 'boolean'],
  [Tag.Date, 'date'],
  [Tag.ObjectId, 'ObjectId'],
]);

export function describeBson(input: BsonInput, span: Span): string {
  const { tag, at, end } = span;
  if (tag === Tag.Document) return 'a document';
  if (tag === Tag.Array) return 'an array';
  if (tag === Tag.Binary) return `${plural(end - at - 5, 'byte')} of binary subtype ${input.bytes[at + 4]}`;
  if (tag === Tag.Date && Math.abs(input.int64AsNumber(at)) > MAX_DATE_MS) {
    return `a date outside JavaScript's range (${input.view.getBigInt64(at, true)} ms)`;
  }
  const name = TYPE_NAMES.get(tag);
  const value = show(readValue(input, span));
  return name ? `the ${name} ${value}` : value;
}

function describeValue(value: unknown): string {
  if (value === undefined || value === null) return String(value);
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (typeof value === 'string' && !value.isWellFormed())
    return `${show(value)}, whose lone surrogate UTF-8 cannot hold,`;
  if (typeof value !== 'object') return `the ${typeof value} ${show(value)}`;
  const className: unknown = Object.getPrototypeOf(value)?.constructor?.name;
  const shown = show(value);
  if (typeof className !== 'string' || className === 'Object') return `the object ${shown}`;
  return shown.includes(className) ? shown : `the ${shorten(className)} ${shown}`;
}

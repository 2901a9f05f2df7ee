import type { DataType } from '../../schema/data-type.js';
import type { BaseType } from './catalog.js';
import type { SentType } from './copy/column-types.js';

/** How values of the type that we send get into a column unchanged. */
export interface Fit {
  /** Whether binary `COPY` can put them there as they are. */
  readonly isDirect: boolean;
  /** SQL for a value as the column is to get it. */
  convert(value: string): string;
  /** For a column that holds only some of them: SQL that is true for one that it does not. */
  exceeds?(value: string): string;
}

export const AS_IT_IS: Fit = { isDirect: true, convert: (value) => value };
const BY_ASSIGNMENT: Fit = { ...AS_IT_IS, isDirect: false };
const ALWAYS_NULL: Fit = { isDirect: false, convert: () => 'null' };
const WHOLE_BITS: Partial<Record<string, number>> = { int2: 16, int4: 32, int8: 64 };
/** The widest whole numbers that each holds exactly. */
const FLOAT_BITS: Partial<Record<string, number>> = { float4: 24, float8: 53 };
/** The catalog adds this to a length. */
const HEADER = 4;

function converted(convert: Fit['convert']): Fit {
  return { isDirect: false, convert };
}

/** The digits after the point of a `numeric` that has a precision: eleven bits, with a sign. */
export function scaleOf({ modifier }: BaseType): number {
  return (((modifier - HEADER) & 0x7ff) ^ 1024) - 1024;
}

/** The most digits before the point that a column of numbers can have. */
export function digitsOf(base: BaseType): number {
  const bits = WHOLE_BITS[base.name];
  if (bits) return String(2 ** (bits - 1)).length;
  return base.name === 'numeric' && base.modifier >= 0 ? ((base.modifier - HEADER) >> 16) - scaleOf(base) : Infinity;
}

/** SQL for an array of what `each` makes of the `item`s of another. */
export function eachItem(value: string, each: string): string {
  return `case when ${value} is not null then array(select ${each} from unnest(${value}) with ordinality items(item, i) order by i) end`;
}

/** `scale` is the most digits that a value has after the point, and `digits` before it. */
function intoNumeric(base: BaseType, digits: number, scale: number, fit: Fit): Fit | undefined {
  if (base.modifier < 0) return fit;
  if (scaleOf(base) < scale) return undefined;
  if (digitsOf(base) >= digits) return fit;
  return { ...fit, exceeds: (value) => `abs(nullif(${value}::numeric, 'NaN')) >= 1e${digitsOf(base)}` };
}

/** `length` is given where all values have the same. */
function intoText(base: BaseType, fit: Fit, length?: number): Fit | undefined {
  const limit = base.modifier < 0 ? Infinity : base.modifier - HEADER;
  const cast = converted((value) => `${fit.convert(value)}::${base.sql}`);
  if (base.name === 'text') return fit;
  if (base.name === 'citext' || base.isEnum) return cast;
  // It pads shorter texts.
  if (base.name === 'bpchar') return length === limit ? cast : undefined;
  if (base.name !== 'varchar' || limit < (length ?? 0)) return undefined;
  if (length !== undefined || limit === Infinity) return fit;
  // The server would cut spaces at the end without a word.
  return { ...fit, exceeds: (value) => `length(${fit.convert(value)}) > ${limit}` };
}

function fitOfScalar({ shape }: DataType, sent: string, base: BaseType): Fit | undefined {
  const { name, modifier } = base;
  const same = name === sent ? AS_IT_IS : undefined;
  const asText = converted((value) => `${value}::text`);
  const bits = WHOLE_BITS[sent];
  if (bits) {
    if (name === 'numeric') return intoNumeric(base, String(2 ** (bits - 1)).length, 0, BY_ASSIGNMENT);
    const own = WHOLE_BITS[name];
    if (own === undefined) return (FLOAT_BITS[name] ?? 0) >= bits ? BY_ASSIGNMENT : undefined;
    if (own >= bits) return same ?? BY_ASSIGNMENT;
    const limit = 2 ** (own - 1);
    return { ...BY_ASSIGNMENT, exceeds: (value) => `${value} not between ${-limit} and ${limit - 1}` };
  }
  switch (sent) {
    case 'text': {
      const fit = name === 'text' || name === 'varchar' ? AS_IT_IS : BY_ASSIGNMENT;
      return intoText(base, fit, shape.kind === 'objectId' ? 24 : undefined);
    }
    case 'uuid':
      return same ?? intoText(base, asText, 36);
    case 'jsonb':
      return same ?? (name === 'json' ? converted((value) => `${value}::json`) : intoText(base, asText));
    case 'float4':
    case 'float8':
      // A direct cast would keep only 15 digits.
      if (name === 'numeric' && modifier < 0) return converted((value) => `${value}::float8::text::numeric`);
      return same ?? (name === 'float8' ? BY_ASSIGNMENT : undefined);
    case 'numeric': {
      const { precision = Infinity, scale = 0 } = shape.kind === 'decimal' ? shape : {};
      return same && intoNumeric(base, precision - scale, precision === Infinity ? Infinity : scale, same);
    }
    case 'timestamptz':
      if (modifier >= 0 && modifier < 3) return undefined;
      // Both are sent as microseconds since 2000, so the column gets the time in UTC.
      return name === 'timestamp' ? { isDirect: true, convert: (value) => `(${value} at time zone 'UTC')` } : same;
    case 'date':
      if (name === 'timestamptz') return converted((value) => `(${value}::timestamp at time zone 'UTC')`);
      return name === 'timestamp' ? BY_ASSIGNMENT : same;
    default:
      return same;
  }
}

/** Undefined if the column would change such values, or cannot take them. */
export function fitOf(type: DataType, sent: SentType, base: BaseType): Fit | undefined {
  const { shape } = type;
  if (shape.kind === 'null') return sent.name === base.name && !base.isArray ? AS_IT_IS : ALWAYS_NULL;
  const item = sent.isArray && 'element' in shape ? shape.element : type;
  // JSON spells these in one way only.
  const hasOneSpelling = ['string', 'boolean', 'byte', 'short', 'integer'].includes(item.shape.kind);
  if (base.name === 'jsonb' && !base.isArray && hasOneSpelling) return converted((value) => `to_jsonb(${value})`);
  if (sent.isArray !== base.isArray) return undefined;
  const fit = fitOfScalar(item, sent.name, base);
  if (!fit || !sent.isArray) return fit;
  const { exceeds } = fit;
  const each = fit.convert('item');
  return {
    // An array names the type of its items.
    isDirect: sent.name === base.name && !base.hasDomainItems,
    convert: (value) => (each === 'item' ? value : eachItem(value, each)),
    ...(exceeds && { exceeds: (value) => `exists(select from unnest(${value}) item where ${exceeds('item')})` }),
  };
}

import type { Scaled } from '../bson/decimal.js';
import { DataType, type TypeShape } from './data-type.js';
import { MAX_PRECISION } from './t.js';

type WiderKind = 'short' | 'integer' | 'long' | 'double' | 'decimal';

/** For each kind of number, those that hold all of its values, the narrowest first. */
const WIDER: Partial<Record<TypeShape['kind'], readonly WiderKind[]>> = {
  byte: ['short', 'integer', 'long', 'double', 'decimal'],
  short: ['integer', 'long', 'double', 'decimal'],
  integer: ['long', 'double', 'decimal'],
  long: ['decimal'],
  float: ['double', 'decimal'],
  double: ['decimal'],
};

const WHOLE_DIGITS: Partial<Record<TypeShape['kind'], number>> = { byte: 3, short: 5, integer: 10, long: 19 };

/** The types that a number without a precision may become, with its modifiers. Every one of them reads doubles. */
export function widerTypes(type: DataType): DataType[] {
  // The rows that it has given are rounded, and would differ from those of a wider type.
  if (type.shape.kind === 'float' && !type.isExact) return [];
  const kinds = type.shape.kind === 'decimal' ? (['decimal'] as const) : (WIDER[type.shape.kind] ?? []);
  return kinds.map((kind) => new DataType({ kind }, { ...type, readsDoubles: true }));
}

/** The digits that a number may have before its point and after it. */
function digitsOf(shape: TypeShape): [whole: number, scale: number] {
  const whole = WHOLE_DIGITS[shape.kind];
  if (whole !== undefined) return [whole, 0];
  if (shape.kind !== 'decimal' || shape.precision === undefined) return [Infinity, Infinity];
  return [shape.precision - shape.scale!, shape.scale!];
}

/** A `decimal(p, s)` with room for one more value. Undefined if that takes too many digits. */
export function decimalHolding(type: DataType, { coefficient, exponent }: Scaled): DataType | undefined {
  if (coefficient === 0n) return type;
  const digits = String(coefficient).replace('-', '');
  const zeros = digits.length - digits.replace(/0+$/, '').length;
  const [whole, fraction] = digitsOf(type.shape);
  const scale = Math.max(fraction, -exponent - zeros);
  const precision = Math.max(whole, digits.length + exponent) + scale;
  return precision <= MAX_PRECISION ? new DataType({ kind: 'decimal', precision, scale }, type) : undefined;
}

/** A `decimal(p, s)` with room for every value of `other` too. Undefined if none has, as for a double. */
export function decimalCovering(type: DataType, other: DataType): DataType | undefined {
  const [whole] = digitsOf(other.shape);
  return whole === Infinity ? undefined : decimalHolding(type, { coefficient: 1n, exponent: whole - 1 });
}

/** Whether `to` is a number that `from` can be widened to. */
export function isWidening(from: DataType, to: DataType): boolean {
  const [[whole, scale], [newWhole, newScale]] = [digitsOf(from.shape), digitsOf(to.shape)];
  const isDecimal = from.shape.kind === 'decimal';
  if (!isDecimal) return newWhole >= whole && widerTypes(from).some(({ shape }) => shape.kind === to.shape.kind);
  const gains = newWhole > whole || newScale > scale || (to.readsDoubles && !from.readsDoubles);
  return to.shape.kind === 'decimal' && newWhole >= whole && newScale >= scale && gains;
}

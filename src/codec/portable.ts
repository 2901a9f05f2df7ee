import { decimalAt, unitsOf } from '../bson/decimal.js';
import { toReversibleJson } from '../bson/to-json.js';
import type { AnyVector } from './types/any.js';
import type { DecimalVector } from './types/decimal.js';
import type { Vector } from './vector.js';

/** What Arrow and Parquet hold for the types that they lack, or lay out in another way. */

function eachValue<Value>(vector: Vector, valueAt: (index: number) => Value): (Value | null)[] {
  const values = new Array<Value | null>(vector.length);
  for (let index = 0; index < values.length; index++) values[index] = vector.isGap(index) ? null : valueAt(index);
  return values;
}

export function anyAsJson(vector: AnyVector): (string | null)[] {
  const { input, tags, offsets } = vector;
  return eachValue(vector, (index) =>
    toReversibleJson(input, { tag: tags[index], at: offsets[index], end: offsets[index + 1] }),
  );
}

export function decimalsAsText(vector: DecimalVector): (string | null)[] {
  return eachValue(vector, (index) => String(vector.get(index)));
}

/** The decoder has checked that each value fits the scale. */
export function decimalsAsUnits(vector: DecimalVector, scale: number): (bigint | null)[] {
  return eachValue(vector, (index) => unitsOf(decimalAt(vector.view, index * 16)!, scale)!);
}

import { shift, type Distance } from '../src/hwm/amount.js';
import { stepsToReach, type MarkNumber } from '../src/hwm/numbers.js';
import { compareMarks, type MarkType, type MarkValue } from '../src/hwm/value.js';
import { between, excluding, including, type Window } from '../src/hwm/window.js';

/** Window k ends at `origin + k × step`. */
export interface Grid {
  readonly type: MarkType;
  readonly origin: MarkValue;
  readonly step: Distance;
  readonly zone: string;
}

/** So many milliseconds span more than any type of time. */
const MAX_STEPS = 1n << 60n;

/** The lowest k that `reaches`, which holds for every higher k too. It doubles and then halves, so gaps cost nothing. */
function firstThat(reaches: (k: bigint) => boolean): bigint {
  let [below, above] = [-1n, 1n];
  while (!reaches(above) && above < MAX_STEPS) above *= 2n;
  while (reaches(below) && below > -MAX_STEPS) below *= 2n;
  while (above - below > 1n) {
    const middle = (below + above) >> 1n;
    if (reaches(middle)) above = middle;
    else below = middle;
  }
  return above;
}

/** The grid's window that holds `value`. With `includesOrigin`, the origin belongs to the window above it. */
export function windowHolding({ type, origin, step, zone }: Grid, value: MarkValue, includesOrigin: boolean): Window {
  const end = (k: bigint): MarkValue => shift(type, origin, step, k, zone);
  const isOrigin = includesOrigin && compareMarks(value, origin) === 0;
  const reaches = (k: bigint): boolean => compareMarks(end(k), value) >= (isOrigin ? 1 : 0);
  // Months and days differ in length, so steps of time are searched for, where numbers are divided.
  const k =
    typeof step === 'object'
      ? firstThat(reaches)
      : isOrigin
        ? 1n
        : stepsToReach(origin as MarkNumber, value as MarkNumber, step);
  const lower = end(k - 1n);
  const upper = end(k);
  // A step can be too fine for the type to hold at that size.
  const last = including(compareMarks(upper, value) < 0 ? value : upper);
  if (includesOrigin && compareMarks(lower, origin) <= 0) return between(including(origin), last);
  return between(compareMarks(lower, value) < 0 ? excluding(lower) : including(value), last);
}

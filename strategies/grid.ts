import { shift, type Distance } from '../src/hwm/amount.js';
import { compareMarks, type MarkType, type MarkValue } from '../src/hwm/value.js';
import { between, excluding, including, type Window } from '../src/hwm/window.js';

/** Window k ends at `origin + k × step`. */
export interface Grid {
  readonly type: MarkType;
  readonly origin: MarkValue;
  readonly step: Distance;
  readonly zone: string;
}

/** Steps that are counted beyond this have left the range of every type. */
const MAX_STEPS = 1n << 21_000n;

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
  const k = firstThat((candidate) =>
    isOrigin ? compareMarks(end(candidate), value) > 0 : compareMarks(end(candidate), value) >= 0,
  );
  const lower = end(k - 1n);
  return between(
    includesOrigin && compareMarks(lower, origin) <= 0 ? including(origin) : excluding(lower),
    including(end(k)),
  );
}

import { Duration } from 'luxon';
import { shift, type Distance } from './amount.js';
import { isTimeType, valueAtTime, type MarkType, type MarkValue } from './value.js';

/** A transaction may stay open for a minute, by the server's default. */
export function defaultGrace(type: MarkType): Distance {
  return isTimeType(type) ? Duration.fromObject({ minutes: 1 }) : 0;
}

/** The highest value that is not ahead of the server's clock. Only times can be ahead. */
export function presentOf(type: MarkType, clock: number): MarkValue | undefined {
  return isTimeType(type) ? valueAtTime(type, clock, 'last') : undefined;
}

/** How far back a document may still appear, once the field has been read up to `reached`. */
export function graceLimit(type: MarkType, reached: MarkValue, grace: Distance, clock: number): MarkValue {
  if (!isTimeType(type)) return shift(type, reached, grace, -1n, 'UTC');
  return valueAtTime(type, (shift('date', new Date(clock), grace, -1n, 'UTC') as Date).getTime());
}

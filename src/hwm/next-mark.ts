import { Duration } from 'luxon';
import { shift, type Distance } from './amount.js';
import type { MarkField } from './field.js';
import { isTimeType, timeOf, valueAtTime, type MarkType, type MarkValue, type TimeType } from './value.js';
import { including, type Window } from './window.js';

/** The server ends a transaction after a minute, but looks for those only every 30 seconds. */
export function defaultGrace(type: MarkType): Distance {
  return isTimeType(type) ? Duration.fromObject({ minutes: 2 }) : 0;
}

/** Only times can be ahead of the server's clock. */
export function isAheadOf(clock: number, type: MarkType, value: MarkValue): boolean {
  return isTimeType(type) && timeOf(value) > clock;
}

/** What to save instead of a time in the future, which would hide all that is written until then. */
export async function highestNotAhead(
  field: MarkField,
  unread: Window,
  clock: number,
  mark: MarkValue | undefined,
): Promise<MarkValue> {
  const type = field.type as TimeType;
  const highest = await field.highest({ ...unread, upper: including(valueAtTime(type, clock, 'last')) });
  return highest ?? mark ?? valueAtTime(type, clock);
}

/** How far back a document may still appear, once the field has been read up to `reached`. */
export function graceLimit(type: MarkType, reached: MarkValue, grace: Distance, clock: number): MarkValue {
  if (!isTimeType(type)) return shift(type, reached, grace, -1n, 'UTC');
  return valueAtTime(type, (shift('date', new Date(clock), grace, -1n, 'UTC') as Date).getTime());
}

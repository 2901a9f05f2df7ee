import { DateTime, Duration, Info, type DurationLikeObject } from 'luxon';
import { isPlainObject } from '../support/objects.js';
import { rule, type Rule } from '../support/options.js';
import { addNumbers, type MarkNumber } from './numbers.js';
import { compareMarks, isTimeType, timeOf, valueAtTime, type MarkType, type MarkValue } from './value.js';

/** A distance in a mark's field: a number for numbers; a Duration, `{ days: 1 }` or `"P1D"` for times and ObjectIds. */
export type Amount = number | bigint | Duration | DurationLikeObject | string;

export type Distance = number | bigint | Duration;

/** Undefined for what is no amount, or is negative in any part. */
export function toDistance(amount: unknown): Distance | undefined {
  if (typeof amount === 'bigint' || Number.isFinite(amount))
    return (amount as number) >= 0 ? (amount as number) : undefined;
  try {
    let duration: Duration | undefined;
    if (typeof amount === 'string') duration = /\d/.test(amount) ? Duration.fromISO(amount) : undefined;
    else if (Duration.isDuration(amount))
      duration = amount.isValid ? Duration.fromObject(amount.toObject()) : undefined;
    else if (isPlainObject(amount) && Object.keys(amount).length > 0) duration = Duration.fromObject(amount);
    return duration?.isValid && Object.values(duration.toObject()).every((part) => part >= 0 && part < Infinity)
      ? duration
      : undefined;
  } catch {
    // luxon throws for an unknown unit.
    return undefined;
  }
}

export function isZero(distance: Distance): boolean {
  return typeof distance === 'object' ? distance.toMillis() < 1 : Number(distance) === 0;
}

export const isAmount: Rule = rule(
  'a number or a duration, such as 100, { hours: 1 } or "PT1H", and not negative',
  (value) => toDistance(value) !== undefined,
);

/** The host's own zone is left out, so that no result depends on where a job runs. */
export const isZone: Rule = rule(
  'the name of a time zone, such as "Europe/Berlin" or "UTC+3"',
  (value) => typeof value === 'string' && !/^(local|system|default)$/i.test(value) && Info.normalizeZone(value).isValid,
);

export function suits(distance: Distance, type: MarkType): boolean {
  return typeof distance === 'object' ? isTimeType(type) : type === 'number';
}

/** `value + times × distance`. Multiplying before adding keeps monthly steps from the 31st on the last of each month. */
export function shift(type: MarkType, value: MarkValue, distance: Distance, times: bigint, zone: string): MarkValue {
  if (times === 0n || isZero(distance)) return value;
  if (!isTimeType(type)) return addNumbers(value as MarkNumber, distance as number | bigint, times);
  const parts = (distance as Duration).mapUnits((part) => part * Math.max(Math.min(Number(times), 1e20), -1e20));
  const time = DateTime.fromMillis(timeOf(value), { zone }).plus(parts).toMillis();
  const moved = valueAtTime(type, Number.isNaN(time) ? Number(times) * Infinity : time);
  // The first ObjectId of a second lies below the others of that second.
  return times > 0n && compareMarks(moved, value) < 0 ? value : moved;
}

import { isZero, suits, toDistance, type Amount, type Distance } from '../src/hwm/amount.js';
import { defaultGrace } from '../src/hwm/next-mark.js';
import type { MarkOptions } from '../src/hwm/options.js';
import { positionAs, type Position } from '../src/hwm/position.js';
import { isTimeType, type MarkType, type MarkValue } from '../src/hwm/value.js';
import { ConfigError } from '../src/support/errors.js';
import { badOption } from '../src/support/options.js';
import { quote, show } from '../src/support/text.js';
import type { Plan } from './plan.js';

/** The options of a strategy and of a reader's `hwm`, in the terms of the mark's type. */
export interface MarkSettings {
  readonly start: MarkValue | undefined;
  readonly stop: MarkValue | undefined;
  readonly offset: Distance | undefined;
  readonly grace: Distance | false;
}

function distancesFor(type: MarkType): string {
  if (type === 'string') return 'Strings have no distances: only a step of { rows: n } suits them.';
  return isTimeType(type) ? 'Give a duration, such as { hours: 1 } or "PT1H".' : 'Give a number or a bigint.';
}

export function settingsFor(type: MarkType, plan: Plan, options: MarkOptions): MarkSettings {
  const misfit = (option: string, value: unknown, remedy: string): ConfigError =>
    badOption(
      plan.name,
      option,
      `${option} ${show(value)} does not suit the mark ${quote(options.name)}, whose field holds the type ${type}. ${remedy}`,
    );

  const position = (option: 'start' | 'stop', given: Position | undefined): MarkValue | undefined => {
    if (given === undefined) return undefined;
    const value = positionAs(type, given, option === 'start' ? 'first' : 'last', plan.zone);
    if (value !== undefined) return value;
    const alternatives = isTimeType(type) ? ', a Date or ISO text such as "2024-01-31"' : '';
    throw misfit(option, given, `Give a value of that type${alternatives}.`);
  };
  const distance = (option: string, given: Amount | undefined): Distance | undefined => {
    const amount = toDistance(given);
    if (amount === undefined || isZero(amount) || suits(amount, type)) return amount;
    throw misfit(option, typeof amount === 'object' ? amount.toISO() : amount, distancesFor(type));
  };

  distance('step', plan.step);
  const offset = distance('offset', options.offset ?? plan.offset);
  return {
    start: position('start', options.start ?? plan.start),
    stop: position('stop', plan.stop),
    offset: offset === undefined || isZero(offset) ? undefined : offset,
    grace: options.grace === false ? false : (distance('grace', options.grace) ?? defaultGrace(type)),
  };
}

export function startAboveStop(owner: string, start: unknown, stop: unknown): ConfigError {
  return badOption(owner, 'start', `start ${show(start)} lies above stop ${show(stop)}. Swap them, or leave one out.`);
}

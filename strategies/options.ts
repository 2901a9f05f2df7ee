import { Info } from 'luxon';
import { isStore, type HWMStore } from '../hwm-store/store.js';
import { isAmount, type Amount } from '../src/hwm/amount.js';
import { isPosition, type Position } from '../src/hwm/position.js';
import { Optional, rule, type Rule } from '../src/support/options.js';

/** The host's own zone is left out, so that no result depends on where a job runs. */
export const isZone: Rule = rule(
  'the name of a time zone, such as "Europe/Berlin" or "UTC+3"',
  (value) => typeof value === 'string' && !/^(local|system|default)$/i.test(value) && Info.normalizeZone(value).isValid,
);

export class IncrementalOptions {
  /** Where the mark is kept. The built-in strategies default to a `FileHWMStore`. */
  @Optional(isStore)
  store?: HWMStore;

  /** The lowest value to read while no mark is stored. It is included. */
  @Optional(isPosition)
  start?: Position;

  /** Reads again from this far below the mark, for rows that come later than `grace` allows. */
  @Optional(isAmount)
  offset?: Amount;
}

export class StrategyOptions extends IncrementalOptions {
  /** The highest value to read. It is included. */
  @Optional(isPosition)
  stop?: Position;

  /** The time zone of calendar steps and offsets, and of a `start` or `stop` given as text without one. */
  @Optional(isZone)
  zone?: string = 'UTC';
}

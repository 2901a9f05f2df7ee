import { isStore, type HWMStore } from '../hwm-store/store.js';
import { isAmount, isZone, type Amount } from '../src/hwm/amount.js';
import { AMOUNT, POSITION } from '../src/hwm/options.js';
import { isPosition, type Position } from '../src/hwm/position.js';
import { Optional } from '../src/support/options.js';
import { text } from '../src/support/spec.js';

export class IncrementalOptions {
  /** Where the mark is kept. The built-in strategies default to a `FileHWMStore`. */
  @Optional(isStore)
  store?: HWMStore;

  /** The lowest value to read while no mark is stored. It is included. */
  @Optional(isPosition, POSITION)
  start?: Position;

  /** Reads again from this far below the mark, for rows that come later than `grace` allows. */
  @Optional(isAmount, AMOUNT)
  offset?: Amount;
}

export class StrategyOptions extends IncrementalOptions {
  /** The highest value to read. It is included. */
  @Optional(isPosition, POSITION)
  stop?: Position;

  /** The time zone of calendar steps and offsets, and of a `start` or `stop` given as text without one. */
  @Optional(isZone, text)
  zone?: string = 'UTC';
}

import type { Amount } from '../src/hwm/amount.js';
import type { MarkType, MarkValue } from '../src/hwm/value.js';
import type { Bound, Window } from '../src/hwm/window.js';
import type { StrategyOptions } from './options.js';

/** What a strategy knows when it chooses a window. */
export interface WindowContext {
  /** How many windows this run has chosen before. */
  readonly index: number;
  readonly type: MarkType;
  /** The stored mark's value when the run began. */
  readonly mark: MarkValue | undefined;
  /** Where steps are counted from: `start`, else the mark, else the lowest value. It stays the same through a run. */
  origin(): Promise<MarkValue>;
  readonly zone: string;
  /** Where the unread part begins: after the last window, else after the mark less `offset`, else at `start`. */
  readonly from: Bound | undefined;
  /** Where the run ends: `stop` or the highest value, whichever is lower. */
  readonly end: MarkValue;
  /** The lowest value from `from` to `end`, or the one `skip` documents further up. Undefined if there is none. */
  lowest(skip?: number): Promise<MarkValue | undefined>;
}

/** A strategy's settings, as its blocks need them. */
export interface Plan extends Readonly<StrategyOptions> {
  readonly name: string;
  /** False for the snapshot, which takes no reader with a mark. */
  readonly needsMark: boolean;
  /** Whether the block runs once per window. */
  readonly repeats: boolean;
  /** Only checked against the mark's type. Taking the steps is the strategy's own work. */
  readonly step?: Amount;
  readonly zone: string;
  nextWindow(context: WindowContext): Window | undefined | Promise<Window | undefined>;
}

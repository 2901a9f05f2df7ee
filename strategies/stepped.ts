import type { HWMStore } from '../hwm-store/store.js';
import { isZero, toDistance, type Amount } from '../src/hwm/amount.js';
import { AMOUNT } from '../src/hwm/options.js';
import { between, including, type Window } from '../src/hwm/window.js';
import { isPlainObject } from '../src/support/objects.js';
import { is, Mandatory, rule } from '../src/support/options.js';
import { BatchStrategy } from './batch-strategy.js';
import { windowHolding } from './grid.js';
import { StrategyOptions } from './options.js';
import type { Plan, WindowContext } from './plan.js';

/** The size of a window: a distance in the mark's field, or about so many documents. */
type WindowSize = Amount | { readonly rows: number };

function isRows(step: unknown): step is { rows: number } {
  return isPlainObject(step) && Object.keys(step).join() === 'rows';
}

function isStep(step: unknown): boolean {
  if (isRows(step)) return is.integer(1).test(step.rows);
  const distance = toDistance(step);
  return distance !== undefined && !isZero(distance);
}

export class SteppedOptions extends StrategyOptions {
  @Mandatory(rule('a step above zero, such as 1000, { days: 1 }, "PT6H" or { rows: 50000 }', isStep, AMOUNT))
  step!: WindowSize;
}

/** What the two batch strategies share: windows by distance or by rows, with the empty ones left out. */
export abstract class SteppedStrategy extends BatchStrategy {
  readonly #step: WindowSize;

  /** @internal */
  constructor({ step, ...options }: SteppedOptions, store: HWMStore | undefined) {
    super({ ...options, store });
    this.#step = step;
  }

  protected async nextWindow(context: WindowContext): Promise<Window | undefined> {
    const { type, zone, origin, index, mark, from, end, lowest } = context;
    const next = await lowest();
    if (next === undefined) return undefined;
    const step = this.#step;
    if (isRows(step)) return between(from ?? including(next), including((await lowest(step.rows - 1)) ?? end));
    const grid = { type, origin: await origin(), step: toDistance(step)!, zone };
    return windowHolding(grid, next, index === 0 && mark === undefined);
  }

  /** @internal */
  protected override planFor(block: unknown, repeats: boolean): Plan {
    return { ...super.planFor(block, repeats), step: toDistance(this.#step) };
  }
}

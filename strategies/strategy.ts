import { toMarkValue } from '../src/hwm/position.js';
import { compareMarks, markTypeOf } from '../src/hwm/value.js';
import type { Window } from '../src/hwm/window.js';
import { ConfigError } from '../src/support/errors.js';
import { parseOptions } from '../src/support/options.js';
import { show } from '../src/support/text.js';
import { Block } from '../src/block/block.js';
import { fieldRules } from './field-window.js';
import { startAboveStop } from './mark-settings.js';
import { StrategyOptions } from './options.js';
import type { Plan, WindowContext } from './plan.js';

/** @internal */
export function checkBlock(block: unknown, strategy: string, method: string): void {
  if (typeof block === 'function') return;
  throw new ConfigError(
    `${strategy}.${method}() takes a function, not ${show(block)}. Write strategy.${method}(async () => { … }).`,
  );
}

/** What all strategies share. The edge, strays and the saving of marks come with it. */
export abstract class BaseStrategy {
  readonly #options: StrategyOptions;

  /** With a `store`, the strategy resumes from a mark and saves it. Without one it does neither. */
  constructor(options?: StrategyOptions) {
    this.#options = parseOptions(StrategyOptions, options, new.target.name);
    if (typeof this.nextWindow !== 'function')
      throw new ConfigError(`${new.target.name} has no nextWindow method. Give the class one.`);
    const [start, stop] = [this.#options.start, this.#options.stop].map(toMarkValue);
    // Other pairs can be compared only once the mark's type is known.
    const areComparable = start !== undefined && typeof start !== 'string' && markTypeOf(start) === markTypeOf(stop);
    if (areComparable && compareMarks(start, stop!) > 0) throw startAboveStop(new.target.name, start, stop);
  }

  /**
   * Chooses the next window, or undefined for none. Its upper end is inclusive, and is cut back to `context.end`.
   * With a store, the read reaches back to the mark whatever the lower end says, so that no row is passed over.
   */
  protected abstract nextWindow(context: WindowContext): Window | undefined | Promise<Window | undefined>;

  /** @internal */
  protected planFor(block: unknown, repeats: boolean): Plan {
    const { name } = this.constructor;
    checkBlock(block, name, 'run');
    return {
      ...this.#options,
      zone: this.#options.zone!,
      name,
      needsMark: true,
      repeats,
      nextWindow: (context) => this.nextWindow(context),
    };
  }
}

/** The base of strategies that read one window in a run. Extend it with a `nextWindow` of your own. */
export abstract class Strategy extends BaseStrategy {
  /** Calls the block, in which readers follow this strategy, and gives its result. Marks are saved when it has ended. */
  async run<Result>(block: () => Result | Promise<Result>): Promise<Result> {
    const scope = new Block(fieldRules(this.planFor(block, false)));
    const result = await scope.call(block);
    await scope.commit();
    return result;
  }
}

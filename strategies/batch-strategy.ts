import { asActivity } from '../src/block/activity.js';
import { quote } from '../src/support/text.js';
import { Block } from '../src/block/block.js';
import { fieldRules, type FieldWindow } from './field-window.js';
import { BaseStrategy } from './strategy.js';

/** What a batch block is told. The window itself is on the frame. */
export interface BatchInfo {
  /** Counts the calls of the block from 0. */
  readonly index: number;
}

/** The base of strategies that call their block once per window. Extend it with a `nextWindow` of your own. */
export abstract class BatchStrategy extends BaseStrategy {
  /** Calls the block once per window, and gives its results. A block that runs no reader ends the run. */
  async run<Result>(block: (batch: BatchInfo) => Result | Promise<Result>): Promise<Result[]> {
    const rules = fieldRules(this.planFor(block, true));
    const results: Result[] = [];
    let window: FieldWindow | undefined;
    let isSaving = true;
    do {
      const scope: Block<FieldWindow> = new Block(rules, window);
      results.push(await scope.call(() => block({ index: results.length })));
      // Once a window is undelivered, save no later mark: the next run would skip that window.
      if (isSaving) isSaving = await scope.commit();
      const taken = await scope.windowTaken();
      if (window && !taken) {
        const { source, name } = window.request;
        const message = `The run of the mark ${quote(name)} ends with documents left, because its block ran no reader.`;
        source.connection.logger.warn(message, 'runEndedEarly', { mark: name });
      }
      window =
        taken && (await asActivity(`a read of ${taken.request.source.collection}`, undefined, () => taken.next()));
    } while (window);
    return results;
  }
}

import { asActivity } from '../src/block/activity.js';
import { quote } from '../src/support/text.js';
import { Block } from '../src/block/block.js';
import { fieldRules, type FieldTurn } from './field-turn.js';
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
    let turn: FieldTurn | undefined;
    let isSaving = true;
    do {
      const scope: Block<FieldTurn> = new Block(rules, turn);
      results.push(await scope.call(() => block({ index: results.length })));
      // A later mark would vouch for the window that was not delivered.
      if (isSaving) isSaving = await scope.commit();
      const taken = await scope.turnTaken();
      if (turn && !taken) {
        const { source, name } = turn.request;
        source.connection.logger.warn(
          `The run of the mark ${quote(name)} ends with documents left, because its block ran no reader.`,
        );
      }
      turn = taken && (await asActivity(`a read of ${taken.request.source.collection}`, undefined, () => taken.next()));
    } while (turn);
    return results;
  }
}

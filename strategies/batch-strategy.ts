import { asActivity } from '../src/hwm/scope.js';
import { quote } from '../src/support/text.js';
import { Block, type Turn } from './block.js';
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
    const plan = this.planFor(block, true);
    const results: Result[] = [];
    let turn: Turn | undefined;
    let isSaving = true;
    do {
      const scope = new Block(plan, turn);
      results.push(await scope.call(() => block({ index: results.length })));
      // A later mark would vouch for the window that was not delivered.
      if (isSaving) isSaving = await scope.commit();
      const run = await scope.markRun();
      if (turn && !run) {
        const { source, options } = turn.run.request;
        source.connection.logger.warn(
          `The run of the mark ${quote(options.name)} ends with documents left, because its block ran no reader.`,
        );
      }
      const assignment =
        run && (await asActivity(`a read of ${run.request.source.collection}`, undefined, () => run.next()));
      turn = assignment && { run, assignment };
    } while (turn);
    return results;
  }
}

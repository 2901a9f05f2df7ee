import { FileHWMStore } from '../hwm-store/file-store.js';
import { asActivity } from '../src/block/activity.js';
import { pause } from '../src/support/abort.js';
import { StrategyError } from '../src/support/errors.js';
import { parseOptions } from '../src/support/options.js';
import { isTransient } from '../src/support/transient.js';
import { messageOf, quote } from '../src/support/text.js';
import type { BatchInfo } from './batch-strategy.js';
import type { Seat } from './changes/crowd.js';
import { ChangeStreamOptions, FollowOptions, type ChangeSettings } from './changes/options.js';
import { Runner, type Verdict } from './changes/runner.js';
import { withOutages } from './changes/store-outages.js';
import { checkBlock } from './strategy.js';

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 10_000;

/** Follows every insert, update and delete of a collection, after a first copy of what exists. */
export class ChangeStreamStrategy {
  readonly #settings: ChangeSettings;
  readonly #namesLease: boolean;

  constructor(options?: ChangeStreamOptions) {
    const settings = parseOptions(ChangeStreamOptions, options, 'ChangeStreamStrategy');
    this.#settings = { ...settings, store: settings.store ?? new FileHWMStore() } as ChangeSettings;
    this.#namesLease = options?.leaseMs !== undefined;
  }

  /** Catches up to the moment of the call. It calls the block once per window, at least once, and gives its results. */
  async run<Result>(block: (batch: BatchInfo) => Result | Promise<Result>): Promise<Result[]> {
    checkBlock(block, 'ChangeStreamStrategy', 'run');
    const runner = new Runner(this.#settings, 'run');
    const results: Result[] = [];
    try {
      do {
        const { result, verdict } = await runner.deliver(() => block({ index: results.length }));
        results.push(result);
        if (verdict !== 'unread') continue;
        if (results.length > 1) {
          runner.logger.warn(
            `The run of the mark ${quote(runner.request!.name)} ends with changes left, because its block ran no reader.`,
          );
        }
        break;
      } while (await asActivity(`a read of ${runner.request!.source.collection}`, undefined, () => runner.advance()));
      return results;
    } catch (error) {
      throw await runner.causeOf(error);
    } finally {
      await runner.close();
    }
  }

  /** Keeps going until the signal, and outlasts outages. After its first call, the block is called only for changes. */
  async follow(block: (batch: BatchInfo) => unknown, options?: FollowOptions): Promise<void> {
    checkBlock(block, 'ChangeStreamStrategy', 'follow');
    const { signal } = parseOptions(FollowOptions, options, 'ChangeStreamStrategy.follow()');
    return this.followAmong(undefined, block, signal);
  }

  /** @internal `follow`, for one of many if it has a seat. */
  async followAmong(
    seat: Seat | undefined,
    block: (batch: BatchInfo) => unknown,
    signal: AbortSignal | undefined,
  ): Promise<void> {
    const store = withOutages(seat?.crowd.paced(this.#settings.store) ?? this.#settings.store);
    const leaseMs = Math.max(this.#settings.leaseMs, seat && !this.#namesLease ? seat.crowd.leastLeaseMs : 0);
    const runner = new Runner({ ...this.#settings, store, leaseMs }, 'follow', signal, seat);
    const isStop = (error: unknown): boolean => signal?.aborted === true && error === signal.reason;
    let [index, failures] = [0, 0];
    try {
      while (!signal?.aborted) {
        try {
          if (runner.request) await runner.advance();
          const { verdict } = await runner.deliver(() => block({ index: index++ }));
          if (verdict !== 'saved') throw undelivered(verdict);
          failures = 0;
          if (seat) seat.hasFailed = false;
        } catch (thrown) {
          if (isStop(thrown)) return;
          if (seat) seat.hasFailed = true;
          const error = await runner.causeOf(thrown);
          if (error !== runner.loss && !isTransient(error)) throw error;
          const delay = Math.min(FIRST_DELAY_MS * 2 ** failures++, MAX_DELAY_MS);
          const subject = runner.request ? `The follower of the mark ${quote(runner.request.name)}` : 'The follower';
          runner.logger.warn(`${subject} is held up, and tries again in ${delay / 1000} s: ${factOf(error)}.`);
          await runner.rewind();
          await pause(delay, signal).catch(() => {});
        }
      }
    } finally {
      await runner.close();
    }
  }
}

/** The usual remedy is to run the job again, which a follower does by itself. */
function factOf(error: unknown): string {
  return messageOf(error).replace(/(,? and run|\. Run) the job again/g, '');
}

function undelivered(verdict: Verdict): StrategyError {
  const fault = verdict === 'unread' ? 'its block ran no reader with a mark' : 'a window was not delivered';
  return new StrategyError(
    `ChangeStreamStrategy.follow() ends, because ${fault}. Read each window to its end and let errors through: follow(async () => writer.run(await reader.run())).`,
  );
}

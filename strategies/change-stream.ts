import { FileHWMStore } from '../hwm-store/file-store.js';
import { asActivity } from '../src/block/activity.js';
import { pause } from '../src/support/abort.js';
import { messageFor, StrategyError } from '../src/support/errors.js';
import { badOption, parseOptions } from '../src/support/options.js';
import { stopSignals } from '../src/support/stopping.js';
import { isTransient } from '../src/support/transient.js';
import { messageOf, quote } from '../src/support/text.js';
import type { BatchInfo } from './batch-strategy.js';
import { followerStore } from './changes/follower-store.js';
import { ChangeStreamOptions, FollowOptions, type ChangeSettings } from './changes/options.js';
import { Runner, type BlockEnd } from './changes/runner.js';
import { Scheduler, type SchedulerHandle } from './changes/scheduler.js';
import { checkBlock } from './strategy.js';

const FIRST_DELAY_MS = 250;
const MAX_DELAY_MS = 10_000;

/** Follows every insert, update and delete of a collection, after a first copy of what exists. */
export class ChangeStreamStrategy {
  readonly #settings: ChangeSettings;
  readonly #namesLease: boolean;

  constructor(options?: ChangeStreamOptions) {
    if ((options?.onHistoryLost as unknown) === 'resync') {
      const fault =
        'onHistoryLost "resync" is for a job file, since a strategy has no writer to compare with. Use loadJob(), or "snapshot" and then verify({ repair: true }).';
      throw badOption('ChangeStreamStrategy', 'onHistoryLost', fault);
    }
    const settings = parseOptions(ChangeStreamOptions, options, 'ChangeStreamStrategy');
    const namesInterval = options?.intervalMs !== undefined;
    this.#settings = { ...settings, store: settings.store ?? new FileHWMStore(), namesInterval } as ChangeSettings;
    this.#namesLease = options?.leaseMs !== undefined;
  }

  /** @internal */
  get maxChanges(): number {
    return this.#settings.maxChanges;
  }

  /** Catches up to the moment of the call. It calls the block once per window, at least once, and gives its results. */
  async run<Result>(block: (batch: BatchInfo) => Result | Promise<Result>): Promise<Result[]> {
    checkBlock(block, 'ChangeStreamStrategy', 'run');
    return this.runOn(new Scheduler().join(), block);
  }

  /** @internal */
  async runOn<Result>(
    handle: SchedulerHandle,
    block: (batch: BatchInfo) => Result | Promise<Result>,
  ): Promise<Result[]> {
    const runner = new Runner(this.#settings, 'run', handle);
    const results: Result[] = [];
    const catchUp = async (): Promise<void> => {
      do {
        const { result, end } = await runner.deliver(() => block({ index: results.length }));
        results.push(result);
        if (end !== 'unread') continue;
        if (results.length > 1) {
          runner.logger.warn(
            `The run of the mark ${quote(runner.request!.name)} ends with changes left, because its block ran no reader.`,
            'markNotSaved',
          );
        }
        break;
      } while (await asActivity(`a read of ${runner.request!.source.collection}`, undefined, () => runner.advance()));
    };
    try {
      for (;;) {
        try {
          await catchUp();
          return results;
        } catch (thrown) {
          const error = await runner.causeOf(thrown);
          if (!(await runner.recovers(error))) throw error;
        }
      }
    } finally {
      await runner.close();
    }
  }

  /** Keeps going until the signal, and outlasts outages. After its first call, the block is called only for changes. */
  async follow(block: (batch: BatchInfo) => unknown, options?: FollowOptions): Promise<void> {
    checkBlock(block, 'ChangeStreamStrategy', 'follow');
    const { signal } = parseOptions(FollowOptions, options, 'ChangeStreamStrategy.follow()');
    return this.followOn(new Scheduler().join(), block, signal);
  }

  /** @internal */
  async followOn(
    handle: SchedulerHandle,
    block: (batch: BatchInfo) => unknown,
    signal: AbortSignal | undefined,
  ): Promise<void> {
    const { scheduler } = handle;
    const store = followerStore(this.#settings.store, scheduler.leaseRequests);
    const leaseMs = Math.max(this.#settings.leaseMs, this.#namesLease ? 0 : scheduler.minLeaseMs);
    const runner = new Runner({ ...this.#settings, store, leaseMs }, 'follow', handle, signal);
    let index = 0;
    let failures = 0;
    try {
      while (!signal?.aborted) {
        try {
          if (runner.request) await runner.advance();
          const { end } = await runner.deliver(() => stopSignals.run(signal, block, { index: index++ }));
          if (end !== 'saved') throw undelivered(end);
        } catch (thrown) {
          if (signal?.aborted && thrown === signal.reason) return;
          const error = await runner.causeOf(thrown);
          if (await runner.recovers(error)) continue;
          if (error !== runner.loss && !isTransient(error)) throw error;
          if (signal?.aborted) return warnOfRetry(runner, error as Error, undefined);
          if (!runner.isFailing) failures = 0;
          const delayMs = Math.min(FIRST_DELAY_MS * 2 ** failures++, MAX_DELAY_MS);
          warnOfRetry(runner, error as Error, delayMs);
          handle.onFault?.(error);
          await runner.rewind();
          await pause(delayMs, signal, scheduler.clock).catch(() => {});
        }
      }
    } finally {
      await runner.close();
    }
  }
}

function warnOfRetry({ request, logger }: Runner, error: Error, delayMs: number | undefined): void {
  const subject = request ? `The follower of the mark ${quote(request.name)}` : 'The follower';
  const then = delayMs === undefined ? 'ends where its mark stands' : `tries again in ${delayMs / 1000} s`;
  logger.warn(
    (audience) =>
      `${subject} is held up, and ${then}: ${messageOf(messageFor(error, { ...audience, isRetried: true }))}.`,
    'retrying',
    { mark: request?.name, error, delayMs },
  );
}

function undelivered(end: BlockEnd): StrategyError {
  const fault = end === 'unread' ? 'its block ran no reader with a mark' : 'a window was not delivered';
  return new StrategyError(
    `ChangeStreamStrategy.follow() ends, because ${fault}. Read each window to its end and let errors through: follow(async () => writer.run(await reader.run())).`,
  );
}

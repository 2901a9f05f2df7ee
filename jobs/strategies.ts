import type { HWMStore } from '../hwm-store/store.js';
import type { HWM } from '../src/hwm/hwm.js';
import { badOption } from '../src/support/options.js';
import { ChangeStreamStrategy } from '../strategies/change-stream.js';
import type { ChangeStreamOptions } from '../strategies/changes/options.js';
import { IncrementalBatchStrategy } from '../strategies/incremental-batch.js';
import { IncrementalStrategy } from '../strategies/incremental.js';
import { SnapshotBatchStrategy } from '../strategies/snapshot-batch.js';
import { SnapshotStrategy } from '../strategies/snapshot.js';
import type { SteppedOptions } from '../strategies/stepped.js';

export interface StreamStrategy {
  run(block: () => Promise<void>): Promise<unknown>;
}

/** The keys beside `type`. Each class refuses those that are not its own. */
type Settings = Partial<Omit<SteppedOptions, 'store'>> &
  Omit<ChangeStreamOptions, 'store' | 'start' | 'onHistoryLost'> & {
    readonly onHistoryLost?: ChangeStreamOptions['onHistoryLost'] | 'resync';
  };

interface StrategyKind {
  /** The kind of `hwm` that its reader must have. */
  readonly hwm: HWM['kind'] | 'none';
  readonly savesMark: boolean;
  make(settings: Settings, store: HWMStore): StreamStrategy;
}

/** By their `type` in a job file. */
export const STRATEGIES = {
  snapshot: { hwm: 'none', savesMark: false, make: snapshot },
  incremental: {
    hwm: 'field',
    savesMark: true,
    make: (settings, store) => new IncrementalStrategy({ ...settings, store }),
  },
  snapshotBatch: {
    hwm: 'field',
    savesMark: false,
    make: (settings) => new SnapshotBatchStrategy({ ...settings, step: settings.step! }),
  },
  incrementalBatch: {
    hwm: 'field',
    savesMark: true,
    make: (settings, store) => new IncrementalBatchStrategy({ ...settings, step: settings.step!, store }),
  },
  changeStream: { hwm: 'changes', savesMark: true, make: changeStream },
} satisfies Record<string, StrategyKind>;

function changeStream({ start, onHistoryLost: given, ...settings }: Settings, store: HWMStore): StreamStrategy {
  // Like the other choices in a job file, it may be spelt in any case. The class refuses what is no choice.
  const choice = (typeof start === 'string' ? start.trim().toLowerCase() : start) as ChangeStreamOptions['start'];
  // A resync needs the writer, so the job starts it, at the strategy's error.
  const onHistoryLost = given === 'resync' ? 'error' : given;
  return new ChangeStreamStrategy({ ...settings, start: choice, onHistoryLost, store });
}

function snapshot(settings: Settings): StreamStrategy {
  const [key] = Object.keys(settings);
  if (key)
    throw badOption('SnapshotStrategy', key, `the snapshot takes no options. Remove ${key}, or choose another type.`);
  return new SnapshotStrategy();
}

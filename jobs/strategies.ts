import type { HWMStore } from '../hwm-store/store.js';
import { ConfigError } from '../src/support/errors.js';
import { IncrementalBatchStrategy } from '../strategies/incremental-batch.js';
import { IncrementalStrategy } from '../strategies/incremental.js';
import { SnapshotBatchStrategy } from '../strategies/snapshot-batch.js';
import { SnapshotStrategy } from '../strategies/snapshot.js';
import type { SteppedOptions } from '../strategies/stepped.js';

export interface StreamStrategy {
  run(block: () => Promise<void>): Promise<unknown>;
}

/** The keys beside `type`. Each class refuses those that are not its own. */
type Settings = Partial<Omit<SteppedOptions, 'store'>>;

interface StrategyKind {
  readonly needsHwm: boolean;
  readonly savesMark: boolean;
  make(settings: Settings, store: HWMStore): StreamStrategy;
}

/** By their `type` in a job file. */
export const STRATEGIES = {
  snapshot: { needsHwm: false, savesMark: false, make: snapshot },
  incremental: {
    needsHwm: true,
    savesMark: true,
    make: (settings, store) => new IncrementalStrategy({ ...settings, store }),
  },
  snapshotBatch: {
    needsHwm: true,
    savesMark: false,
    make: (settings) => new SnapshotBatchStrategy({ ...settings, step: settings.step! }),
  },
  incrementalBatch: {
    needsHwm: true,
    savesMark: true,
    make: (settings, store) => new IncrementalBatchStrategy({ ...settings, step: settings.step!, store }),
  },
} satisfies Record<string, StrategyKind>;

function snapshot(settings: Settings): StreamStrategy {
  const [key] = Object.keys(settings);
  if (key) throw new ConfigError(`the snapshot takes no options. Remove ${key}, or choose another type.`);
  return new SnapshotStrategy();
}

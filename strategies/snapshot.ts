import { ConfigError } from '../src/support/errors.js';
import type { Plan } from './plan.js';
import { Strategy } from './strategy.js';

/** Reads everything and keeps no mark. Readers outside any block do the same. */
export class SnapshotStrategy extends Strategy {
  constructor(...none: []) {
    super();
    if ((none as unknown[]).some((options) => options !== undefined && Object.keys(options ?? {}).length > 0)) {
      throw new ConfigError('SnapshotStrategy takes no options. To keep a mark in a store, use IncrementalStrategy.');
    }
  }

  protected nextWindow(): undefined {
    return undefined;
  }

  /** @internal */
  protected override planFor(block: unknown, repeats: boolean): Plan {
    return { ...super.planFor(block, repeats), needsMark: false };
  }
}

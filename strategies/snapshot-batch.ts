import { ConfigError } from '../src/support/errors.js';
import { parseOptions } from '../src/support/options.js';
import { SteppedOptions, SteppedStrategy } from './stepped.js';

export type SnapshotBatchOptions = Omit<SteppedOptions, 'store' | 'offset'>;

/** Reads from `start` to `stop`, a window at a time. It neither reads nor saves a mark. */
export class SnapshotBatchStrategy extends SteppedStrategy {
  constructor(options: SnapshotBatchOptions) {
    const parsed = parseOptions(SteppedOptions, options, 'SnapshotBatchStrategy');
    if (parsed.store !== undefined || parsed.offset !== undefined) {
      throw new ConfigError(
        ({ isJob }) =>
          isJob
            ? 'snapshotBatch keeps no mark, so it takes no offset. Remove it, or use incrementalBatch.'
            : 'SnapshotBatchStrategy keeps no mark, so it takes neither store nor offset. Remove them, or use IncrementalBatchStrategy.',
        { facts: { option: parsed.store ? 'store' : 'offset' } },
      );
    }
    super(parsed, undefined);
  }
}

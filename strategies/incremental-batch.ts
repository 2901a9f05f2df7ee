import { FileHWMStore } from '../hwm-store/file-store.js';
import { parseOptions } from '../src/support/options.js';
import { SteppedOptions, SteppedStrategy } from './stepped.js';

export type IncrementalBatchOptions = SteppedOptions;

/** Reads what is new a window at a time, and saves the mark after each, so that a long run resumes where it broke off. */
export class IncrementalBatchStrategy extends SteppedStrategy {
  constructor(options: IncrementalBatchOptions) {
    const parsed = parseOptions(SteppedOptions, options, 'IncrementalBatchStrategy');
    super(parsed, parsed.store ?? new FileHWMStore());
  }
}

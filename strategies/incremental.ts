import { FileHWMStore } from '../hwm-store/file-store.js';
import { between, including, type Window } from '../src/hwm/window.js';
import { parseOptions } from '../src/support/options.js';
import { IncrementalOptions } from './options.js';
import type { WindowContext } from './plan.js';
import { Strategy } from './strategy.js';

/** Reads what is new since the stored mark, up to the highest value now, and saves the mark when the block ends. */
export class IncrementalStrategy extends Strategy {
  constructor(options?: IncrementalOptions) {
    const { store = new FileHWMStore(), ...rest } = parseOptions(IncrementalOptions, options, 'IncrementalStrategy');
    super({ store, ...rest });
  }

  protected nextWindow({ from, end }: WindowContext): Window {
    return between(from, including(end));
  }
}

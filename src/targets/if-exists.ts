import { WriteError } from '../support/errors.js';
import { printable } from '../support/text.js';

/** What to do when the target exists. `overwrite` is short for `replace_entire_collection`. */
export type IfExists = 'append' | 'error' | 'ignore' | 'replace_entire_collection' | 'overwrite';

export function overwrites(ifExists: IfExists): boolean {
  return ifExists === 'overwrite' || ifExists === 'replace_entire_collection';
}

const OBSTACLES = {
  table: 'exists, and ifExists is "error". Drop it, or choose "append" or "overwrite"',
  files: 'has files already, and ifExists is "error". Use an empty folder, or choose "append" or "overwrite"',
  // Its mark would go on as if the earlier files were still all that it holds.
  changes: 'has files already, which follow a change stream, and ifExists is "error". Use an empty folder',
};

/** `found` is what stands in the way. A collection counts as a table. */
export function existsAlready(target: string, found: keyof typeof OBSTACLES = 'table'): WriteError {
  return new WriteError(`${printable(target)} ${OBSTACLES[found]}.`, { target, written: 0, reason: 'targetExists' });
}

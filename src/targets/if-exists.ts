import { WriteError } from '../support/errors.js';
import { printable } from '../support/text.js';

/** What to do when the target exists. `overwrite` is short for `replace_entire_collection`. */
export type IfExists = 'append' | 'error' | 'ignore' | 'replace_entire_collection' | 'overwrite';

export function overwrites(ifExists: IfExists): boolean {
  return ifExists === 'overwrite' || ifExists === 'replace_entire_collection';
}

/** `hasFiles` is for a target that may exist as long as it is empty. */
export function existsAlready(target: string, hasFiles: boolean = false): WriteError {
  const [fact, remedy] = hasFiles ? ['has files already', 'Use an empty folder'] : ['exists', 'Drop it'];
  return new WriteError(
    `${printable(target)} ${fact}, and ifExists is "error". ${remedy}, or choose "append" or "overwrite".`,
    { target, written: 0, reason: 'targetExists' },
  );
}

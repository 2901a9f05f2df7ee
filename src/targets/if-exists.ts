import type { DataFrame } from '../batch/data-frame.js';
import { isInPartition } from '../block/scope.js';
import { ConfigError, WriteError } from '../support/errors.js';
import type { Log } from '../support/logger.js';
import { printable } from '../support/text.js';

/** What to do when the target exists. `overwrite` is short for `replace_entire_collection`. */
export type IfExists = 'append' | 'error' | 'ignore' | 'replace_entire_collection' | 'overwrite';

export function overwrites(ifExists: IfExists): boolean {
  return ifExists === 'overwrite' || ifExists === 'replace_entire_collection';
}

/** Throws unless this frame may be written in that way. */
export function checkIfExists(ifExists: IfExists, frame: DataFrame, target: string): void {
  if (ifExists !== 'append' && isInPartition(frame.origin)) {
    throw new ConfigError(
      `${printable(target)}: a handler sees one partition, so ifExists "${ifExists}" would act on the rows of the others. Append, and prepare the target before the run.`,
    );
  }
}

/** `hasFiles` is for a target that may exist as long as it is empty. */
export function existsAlready(target: string, hasFiles: boolean = false): WriteError {
  const [fact, remedy] = hasFiles ? ['has files already', 'Use an empty folder'] : ['exists', 'Drop it'];
  return new WriteError(
    `${printable(target)} ${fact}, and ifExists is "error". ${remedy}, or choose "append" or "overwrite".`,
    { target, written: 0, reason: 'targetExists' },
  );
}

export function warnIfOnlyWindow({ window }: DataFrame, target: string, logger: Log): void {
  if (!window.lower && !window.upper) return;
  logger.warn(
    `${printable(target)} is overwritten with a frame that holds one window, so the rows of earlier windows are removed. Use ifExists "append" to keep them.`,
  );
}

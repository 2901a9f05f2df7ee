import { WriteError } from '../../support/errors.js';
import { printable } from '../../support/text.js';
import type { Storage } from '../files/storage/storage.js';

/** `problem` follows the file's name, as in "is missing". */
export function damaged(storage: Storage, name: string, problem: string, cause?: unknown): WriteError {
  const file = storage.locationOf(name);
  return new WriteError(
    `The table is damaged: ${printable(file)} ${printable(problem)}. Restore that file from a backup, or copy the source again to an empty folder.`,
    { reason: 'tableDamaged', facts: { file }, cause, target: storage.location, written: 0 },
  );
}

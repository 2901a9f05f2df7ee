import { posix } from 'node:path';
import type { Log } from '../../support/logger.js';
import { printable } from '../../support/text.js';
import { runPrefix } from '../files/file-names.js';
import type { DeltaTable } from './table.js';
import { Transaction } from './transaction.js';

/** Takes out the rows without `_id` of a run that has not saved its mark, since they are read again. */
export async function undoRun(table: DeltaTable, runId: string, log: Log): Promise<void> {
  const base = await table.refresh();
  if (!base) return;
  const isOfRun = (name: string): boolean => posix.basename(name).startsWith(runPrefix(runId));
  if (![...base.files.keys()].some(isOfRun) && [...base.tombstones.keys()].some(isOfRun)) {
    const { location: target } = table.storage;
    log.warn(
      `${printable(target)}: the files of a run that failed have left the table since. If another engine has compacted them, their rows are now there twice. Copy the source again, or give the rows an _id.`,
      'rowsDuplicated',
      { target },
    );
  }
  await new Transaction(table, base, { operation: 'DELETE', log }).commit(async (draft) =>
    draft.remove([...draft.base!.files.keys()].filter(isOfRun)),
  );
}

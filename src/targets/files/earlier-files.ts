import type { DataFrame } from '../../batch/data-frame.js';
import type { Delivery } from '../../block/delivery.js';
import { scopes } from '../../block/scope.js';
import { defaultLog, type Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable, quote } from '../../support/text.js';
import { warnIfOnlyWindow } from '../if-exists.js';
import { refuseMissingSource } from '../origin.js';
import type { Format } from './formats/index.js';
import { baseName, findFile, isNote, isOwnFile, runPrefixOf } from './own-files.js';
import type { Storage } from './storage/storage.js';

export function loggerOf(frame: DataFrame): Log {
  return frame.provenance?.source.connection.logger ?? defaultLog;
}

/** What becomes of a folder's earlier files once a write has made its own. */
export type Conclusion = (rows: number) => Promise<void>;

/** The files are listed before the write, so that two overwrites at once cannot remove each other's. */
export async function planOverwrite(
  storage: Storage,
  format: Format,
  frame: DataFrame,
  delivery: Delivery | undefined,
  stem: string,
): Promise<Conclusion> {
  const { location } = storage;
  const earlier: string[] = [];
  let foreign: string | undefined;
  for await (const name of storage.walk()) {
    if (isOwnFile(name, format)) earlier.push(name);
    else if (!isNote(baseName(name))) foreign ??= name;
  }
  const remove = (): Promise<void> => storage.remove(earlier).catch((cause) => Promise.reject(storage.failure(cause)));
  return async (rows) => {
    // The source may have been dropped since the write began.
    if (rows === 0 && frame.provenance) await refuseMissingSource(frame.provenance, location);
    warnIfOnlyWindow(frame, location, loggerOf(frame));
    if (foreign !== undefined) {
      loggerOf(frame).warn(
        `${printable(location)} keeps ${quote(foreign)}, because an overwrite removes only the ${format} files that tidemark wrote there. If such files hold old rows, remove them yourself.`,
      );
    }
    // Until the mark is saved, the next run may take the new files away again.
    if (awaitsSaving(frame, delivery))
      delivery!.join(`overwrite of ${location} by ${stem}`, { beforeSave: async () => {}, afterSave: remove });
    else await remove();
  };
}

/** A frame can be read again after its block has ended. */
function awaitsSaving(frame: DataFrame, delivery: Delivery | undefined): boolean {
  const block = frame.provenance?.delivery ? frame.origin : scopes.getStore();
  return delivery?.markKey !== undefined && !block?.hasEnded;
}

/** Warns if a frame that reads its source from the start is added to the files of another run. */
export async function planAppend(
  storage: Storage,
  format: Format,
  frame: DataFrame,
  stem: string,
): Promise<Conclusion> {
  const { location } = storage;
  const source = frame.provenance?.source;
  // A window that goes on from a mark, or from the window before it, leaves out its lower end.
  const isFromStart = frame.window.lower?.inclusive ?? true;
  const isEarlier = (name: string): boolean => isOwnFile(name, format) && !baseName(name).startsWith(runPrefixOf(stem));
  const mayDouble = source && isFromStart && (await findFile(storage, isEarlier)) !== undefined;
  return async (rows) => {
    if (!mayDouble || rows === 0 || !isFirstTime(source.connection, `doubles in ${location}`)) return;
    loggerOf(frame).warn(
      `${printable(location)} has files of an earlier run, and this run did not go on from a mark, so rows of ${printable(source.collection)} that both have read are now there twice. To replace the earlier files, use ifExists "overwrite".`,
    );
  };
}

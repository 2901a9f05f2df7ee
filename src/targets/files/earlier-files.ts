import { posix } from 'node:path';
import { isFirstTime } from '../../support/once.js';
import { printable, quote } from '../../support/text.js';
import type { Load } from '../destination.js';
import { hasFile, isDocumentation, isOwnFile, runPrefix } from './file-names.js';
import type { Format } from './formats/index.js';
import type { Storage } from './storage/storage.js';

/** Deals with a folder's earlier files once a load has written its own. */
type AfterLoad = (rows: number) => Promise<void>;

/** The files are listed before the write, so that two overwrites at once cannot remove each other's. */
export async function planOverwrite(storage: Storage, format: Format, load: Load, stem: string): Promise<AfterLoad> {
  const { location: target } = storage;
  const earlier: string[] = [];
  let foreign: string | undefined;
  for await (const name of storage.walk()) {
    if (isOwnFile(name, format)) earlier.push(name);
    else if (!isDocumentation(posix.basename(name))) foreign ??= name;
  }
  const remove = (): Promise<void> => storage.remove(earlier).catch(storage.fail);
  return async () => {
    if (foreign !== undefined) {
      load.log.warn(
        `${printable(target)} keeps ${quote(foreign)}, because an overwrite removes only the ${format} files that tidemark wrote there. If such files hold old rows, remove them yourself.`,
        'foreignFilesKept',
        { target, file: foreign },
      );
    }
    if (!load.awaitsSaving()) return remove();
    // Until the mark is saved, the next run may take the new files away again.
    load.delivery!.join(`overwrite of ${target} by ${stem}`, { beforeSave: async () => {}, afterSave: remove });
  };
}

/** Warns if a read of the source from its start is added to the files of another run. */
export async function planAppend(storage: Storage, format: Format, load: Load, stem: string): Promise<AfterLoad> {
  const { location: target } = storage;
  const { source, log } = load;
  const ownPrefix = runPrefix(stem.split('-')[1]);
  const isEarlier = (base: string, name: string): boolean => isOwnFile(name, format) && !base.startsWith(ownPrefix);
  const mayDouble = source && load.isFromStart && (await hasFile(storage, isEarlier));
  return async (rows) => {
    if (!mayDouble || rows === 0 || !isFirstTime(log, `doubles in ${target}`)) return;
    log.warn(
      `${printable(target)} has files of an earlier run, and this run did not go on from a mark, so rows of ${printable(source.name)} that both have read are now there twice. To replace the earlier files, use ifExists "overwrite".`,
      'rowsDuplicated',
      { target, source: source.name },
    );
  };
}

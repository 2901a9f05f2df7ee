import { posix } from 'node:path';
import { ConfigError, messageFor, WriteError } from '../../support/errors.js';
import type { Log } from '../../support/logger.js';
import { isFirstTime } from '../../support/once.js';
import { printable, quote } from '../../support/text.js';
import type { Audience } from '../../support/wording.js';
import type { Load, Rewriter } from '../destination.js';
import { findFile, isDocumentation, isOwnFile, runPrefix } from './file-names.js';
import type { Format } from './formats/index.js';
import { RunMarker } from './run-marker.js';
import type { Storage } from './storage/storage.js';
import { isVersioned, takeVersion, versionOf } from './versions.js';

const MAX_NAMED = 5;

/** Deals with a folder's earlier files once a load has written its own. */
type AfterLoad = (rows: number) => Promise<void>;

/** Those that a writer of this format has made, and the first of any others that may hold rows. */
async function filesIn(storage: Storage, format: Format): Promise<{ own: string[]; foreign: string | undefined }> {
  const own: string[] = [];
  let foreign: string | undefined;
  for await (const name of storage.walk()) {
    if (isOwnFile(name, format)) own.push(name);
    else if (!isDocumentation(posix.basename(name))) foreign ??= name;
  }
  return { own, foreign };
}

function warnOfForeign(log: Log, target: string, file: string, work: string, format: Format): void {
  log.warn(
    `${printable(target)} keeps ${quote(file)}, because ${work} removes only the ${format} files that tidemark wrote there. If such files hold old rows, remove them yourself.`,
    'foreignFilesKept',
    { target, file },
  );
}

/** True once for each folder and log. */
function mayWarnOfDoubles(log: Log, target: string): boolean {
  return isFirstTime(log, `doubles in ${target}`);
}

export function folderRewriter(storage: Storage, format: Format, ifExists: string): Rewriter {
  const { location: target } = storage;
  return {
    async listFiles(log) {
      if (ifExists === 'overwrite') return { files: [] };
      if (ifExists !== 'append') {
        const message = `${printable(target)} is not written anew, because ifExists is ${quote(ifExists)}. Choose "append" or "overwrite".`;
        throw new ConfigError(message, { reason: 'cannotRewrite', facts: { target } });
      }
      // Uses the warning up: the rows are there twice only until `remove`.
      mayWarnOfDoubles(log, target);
      return { files: (await filesIn(storage, format).catch(storage.fail)).own };
    },
    async endVersion(log) {
      await storage.prepare().catch(storage.fail);
      return { belowVersion: String((await takeVersion(storage, log).catch(storage.fail)).version) };
    },
    async remove(earlier, log) {
      const { own, foreign } = await filesIn(storage, format).catch(storage.fail);
      const versionIn = (name: string): bigint => versionOf(name) ?? 0n;
      const files =
        'files' in earlier ? earlier.files : own.filter((name) => versionIn(name) < BigInt(earlier.belowVersion));
      // The oldest first, so that no row outlasts the one that deletes it.
      await storage.remove(files.toSorted((a, b) => Number(versionIn(a) - versionIn(b)))).catch(storage.fail);
      if (foreign !== undefined && ifExists === 'append') warnOfForeign(log, target, foreign, 'a resync', format);
    },
  };
}

/** The files are listed before the write, so that two overwrites at once cannot remove each other's. */
export async function planOverwrite(storage: Storage, format: Format, load: Load, stem: string): Promise<AfterLoad> {
  const { location: target } = storage;
  const { own: earlier, foreign } = await filesIn(storage, format);
  const remove = (rows: number): Promise<void> =>
    storage
      .remove(earlier)
      .catch(storage.fail)
      .catch(async (cause: Error) => {
        throw await unfinishedOverwrite(storage, earlier, stem, rows, cause);
      });
  return async (rows) => {
    if (foreign !== undefined) warnOfForeign(load.log, target, foreign, 'an overwrite', format);
    if (!load.awaitsSaving()) return remove(rows);
    // Until the mark is saved, the next run may take the new files away again.
    RunMarker.onceSaved(target, load.delivery!, () => remove(rows));
  };
}

/** Those of the files that are still there. Undefined if the folder cannot be listed. */
async function remaining(storage: Storage, names: readonly string[]): Promise<string[] | undefined> {
  const wanted = new Set(names);
  const found: string[] = [];
  try {
    for await (const name of storage.walk()) if (wanted.has(name)) found.push(name);
  } catch {
    return undefined;
  }
  return found.sort();
}

async function unfinishedOverwrite(
  storage: Storage,
  earlier: string[],
  stem: string,
  written: number,
  cause: Error,
): Promise<Error> {
  const { location: target } = storage;
  const found = await remaining(storage, earlier);
  if (found?.length === 0) return cause;
  const files = found ?? earlier;
  const named = files.slice(0, MAX_NAMED).map(printable).join(', ');
  const more = files.length > MAX_NAMED ? ` and ${files.length - MAX_NAMED} more` : '';
  const message = (audience: Audience): string =>
    `${printable(target)}: the overwrite has written all its rows, but ${found ? '' : 'up to '}${files.length} of the ${earlier.length} earlier files could not be removed, so readers see old rows too: ${named}${more}. ` +
    `Remove the earlier files yourself, and keep those whose names start with ${stem}. The next overwrite that succeeds removes them too. ` +
    `The cause: ${messageFor(cause, audience)}`;
  const facts = { target, files, newPrefix: stem };
  return new WriteError(message, { reason: 'earlierFilesKept', facts, cause, target, written });
}

/** Warns if a read of the source from its start is added to the files of another run. */
export async function planAppend(storage: Storage, format: Format, load: Load, stem: string): Promise<AfterLoad> {
  const { location: target } = storage;
  const { source, log } = load;
  const ownPrefix = runPrefix(stem.split('-')[1]);
  const isEarlier = (base: string, name: string): boolean => isOwnFile(name, format) && !base.startsWith(ownPrefix);
  const earlier = source && load.isFromStart ? await findFile(storage, isEarlier) : undefined;
  return async (rows) => {
    if (!source || earlier === undefined || rows === 0 || !mayWarnOfDoubles(log, target)) return;
    const remedy = isVersioned(earlier)
      ? 'The folder follows changes, so give this run a folder of its own'
      : 'To replace the earlier files, use ifExists "overwrite"';
    log.warn(
      `${printable(target)} has files of an earlier run, and this run did not go on from a mark, so rows of ${printable(source.name)} that both have read are now there twice. ${remedy}.`,
      'rowsDuplicated',
      { target, source: source.name },
    );
  };
}

import { randomUUID } from 'node:crypto';
import { open, readdir, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { hasCode, syncFolder } from '../src/support/files.js';

/** Another writer has come between the read and the write, and the file is as that one leaves it. */
export class Overtaken extends Error {}

/**
 * Replaces a file with what `compose` makes of it, unless that is undefined. A writer makes its draft, removes all
 * others, and only then reads. So one that stalls, however long and wherever, cannot overwrite what it has not seen.
 */
export async function swapFile(
  path: string,
  compose: () => Promise<string | Uint8Array | undefined>,
  { isSynced }: { isSynced: boolean },
): Promise<boolean> {
  const draft = `${path}.${randomUUID()}.tmp`;
  const file = await open(draft, 'wx');
  let isRenamed = false;
  try {
    try {
      await removeOtherDrafts(path, draft);
      const content = await compose();
      if (content === undefined) return false;
      await file.writeFile(content);
      if (isSynced) await file.sync();
    } finally {
      await file.close();
    }
    await rename(draft, path).catch((cause) => {
      throw hasCode(cause, 'ENOENT') ? new Overtaken('another process has written it meanwhile', { cause }) : cause;
    });
    isRenamed = true;
  } finally {
    if (!isRenamed) await rm(draft, { force: true });
  }
  if (isSynced) await syncFolder(dirname(path));
  return true;
}

async function removeOtherDrafts(path: string, own: string): Promise<void> {
  const [folder, prefix] = [dirname(path), `${basename(path)}.`];
  for (const name of await readdir(folder)) {
    if (name.startsWith(prefix) && name.endsWith('.tmp') && name !== basename(own))
      await rm(join(folder, name), { force: true });
  }
}

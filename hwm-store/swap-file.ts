import { randomUUID } from 'node:crypto';
import { open, readdir, rename, rm } from 'node:fs/promises';
import { basename, dirname, join } from 'node:path';
import { setTimeout } from 'node:timers/promises';
import { hasCode } from '../src/support/files.js';

const ATTEMPTS = 20;

type Compose = () => Promise<string | undefined>;

/**
 * Replaces a file with what `compose` makes of it, unless that is undefined. A writer makes its draft, removes all
 * others, and only then reads. So one that stalls, however long and wherever, cannot overwrite what it has not seen.
 */
export async function swapFile(path: string, compose: Compose): Promise<boolean> {
  for (let attempt = 1; attempt <= ATTEMPTS; attempt++) {
    const outcome = await trySwap(path, compose);
    if (outcome !== 'overtaken') return outcome === 'replaced';
    await setTimeout(Math.random() * 10 * attempt);
  }
  throw new Error(`other processes keep writing ${basename(path)}`);
}

async function trySwap(path: string, compose: Compose): Promise<'replaced' | 'left' | 'overtaken'> {
  const draft = `${path}.${randomUUID()}.tmp`;
  const file = await open(draft, 'wx');
  let isRenamed = false;
  try {
    try {
      await removeOtherDrafts(path, draft);
      const content = await compose();
      if (content === undefined) return 'left';
      await file.writeFile(content);
      await file.sync();
    } finally {
      await file.close();
    }
    isRenamed = await rename(draft, path).then(
      () => true,
      (error) => (hasCode(error, 'ENOENT') ? false : Promise.reject(error)),
    );
    return isRenamed ? 'replaced' : 'overtaken';
  } finally {
    if (!isRenamed) await rm(draft, { force: true });
  }
}

async function removeOtherDrafts(path: string, own: string): Promise<void> {
  const folder = dirname(path);
  for (const name of await readdir(folder)) {
    if (name.startsWith(`${basename(path)}.`) && name.endsWith('.tmp') && name !== basename(own))
      await rm(join(folder, name), { force: true });
  }
}

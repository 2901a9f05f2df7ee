import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readdir, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { serverCache } from './server-cache.js';

const run = promisify(execFile);

/**
 * Unpacks a package of the machine's Debian or Ubuntu into the cache, with the dependencies that the machine lacks, and
 * gives that folder. It needs no root, installs nothing and starts no service.
 */
export async function unpackFromApt(name: string): Promise<string> {
  const unpacked = join(serverCache(), `${name}-apt`);
  if (existsSync(unpacked)) return unpacked;
  await mkdir(serverCache(), { recursive: true });
  const work = await mkdtemp(`${unpacked}-`);
  const [lists, archives, root] = ['lists', 'archives', 'root'].map((part) => join(work, part));
  const settings = [`Dir::State::Lists=${lists}`, `Dir::Cache=${work}`, 'Debug::NoLocking=true'];
  const apt = (...args: string[]) => run('apt-get', [...settings.flatMap((setting) => ['-o', setting]), ...args]);
  try {
    for (const folder of [lists, archives]) await mkdir(join(folder, 'partial'), { recursive: true });
    // One source that fails does not matter if another has the package.
    await apt('update').catch(() => {});
    await apt('install', '--download-only', '--reinstall', '--no-install-recommends', '--yes', name);
    for (const file of await readdir(archives))
      if (file.endsWith('.deb')) await run('dpkg-deb', ['--extract', join(archives, file), root]);
    await rename(root, unpacked);
  } catch (error) {
    if (!existsSync(unpacked)) throw error;
  } finally {
    await rm(work, { recursive: true, force: true });
  }
  return unpacked;
}

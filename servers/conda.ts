import { execFile } from 'node:child_process';
import { chmod, mkdir, mkdtemp, rm, symlink } from 'node:fs/promises';
import { basename, dirname, join, resolve } from 'node:path';
import { promisify } from 'node:util';
import { findOnPath, isExecutable } from './executable.js';
import { serverCache } from './server-cache.js';

/** A server that conda-forge builds. */
export interface CondaPackage {
  readonly name: string;
  /** A series, of which the newest release is taken. */
  readonly version: string;
  readonly executable: string;
  /** Where to keep it, if not in the usual cache. */
  readonly cache?: string;
}

/** Windows lays its environments out differently. */
export function findMicromamba(searchPath: string): string | undefined {
  return process.platform === 'win32' ? undefined : findOnPath('micromamba', searchPath);
}

const environmentOf = ({ name, version, cache = serverCache() }: CondaPackage): string =>
  resolve(cache, `${name}-${version}`);

/** Where the package's executable lies once it has been installed. */
export function installedPath(wanted: CondaPackage): string {
  return join(environmentOf(wanted), 'bin', wanted.executable);
}

export async function installFromConda(micromamba: string, wanted: CondaPackage): Promise<string> {
  const link = environmentOf(wanted);
  await mkdir(dirname(link), { recursive: true });
  // An environment cannot be moved, so a link publishes it. Racing processes need no lock, and none sees half of one.
  const folder = await mkdtemp(`${link}-`);
  try {
    // A server may run as another user.
    await chmod(folder, 0o755);
    await create(micromamba, join(folder, 'env'), wanted);
    await symlink(join(basename(folder), 'env'), link);
  } catch (error) {
    await rm(folder, { recursive: true, force: true });
    if (!isExecutable(installedPath(wanted))) throw error;
  }
  return installedPath(wanted);
}

async function create(micromamba: string, prefix: string, { name, version }: CondaPackage): Promise<void> {
  const flags = ['--yes', '--override-channels', '--channel=conda-forge', `--prefix=${prefix}`];
  try {
    await promisify(execFile)(micromamba, ['create', ...flags, `${name}=${version}`]);
  } catch (cause) {
    throw new Error(`micromamba create failed: ${(cause as { stderr?: string }).stderr?.trim()}`, { cause });
  }
}

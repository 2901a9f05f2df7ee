import { execFileSync } from 'node:child_process';
import { chownSync, existsSync, mkdtempSync, realpathSync, statSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join, resolve } from 'node:path';

/** PostgreSQL and PgBouncer refuse to run as root, who runs them as this user. */
export const NOBODY = 'nobody';

/** Undefined unless this process is root. */
export function unprivileged(): { uid: number; gid: number } | undefined {
  if (process.getuid?.() !== 0) return undefined;
  const [uid, gid] = ['-u', '-g'].map((flag) => Number(execFileSync('id', [flag, NOBODY])));
  return { uid, gid };
}

/** Whether the server's user can get to a path, or could once it is made. */
export function isInReach(given: string): boolean {
  if (process.getuid?.() !== 0) return true;
  const path = existsSync(given) ? realpathSync(given) : resolve(given);
  if (existsSync(path) && (statSync(path).mode & 0o001) === 0) return false;
  return path === dirname(path) || isInReach(dirname(path));
}

function handOver(path: string): void {
  const owner = unprivileged();
  if (owner) chownSync(path, owner.uid, owner.gid);
}

/** A new temporary folder of the server's user. */
export function unprivilegedFolder(prefix: string, parent: string = tmpdir()): string {
  const folder = mkdtempSync(join(isInReach(parent) ? parent : '/tmp', prefix));
  handOver(folder);
  return folder;
}

/** Only the server's user can read them, as PostgreSQL demands of a key. */
export function writeOwnFiles(folder: string, files: Readonly<Record<string, string>>): void {
  for (const [name, text] of Object.entries(files)) {
    writeFileSync(join(folder, name), text, { mode: 0o600 });
    handOver(join(folder, name));
  }
}

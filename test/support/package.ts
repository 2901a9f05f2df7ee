import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { cp } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const ROOT: string = fileURLToPath(new URL('../..', import.meta.url));

/** Runs a command and gives its stdout. A failure shows both streams, since tsc reports on stdout. */
export function run(cwd: string, command: string, ...args: string[]): Promise<string> {
  // Inside a git hook, GIT_DIR and the like would aim these commands at the real repository.
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !name.startsWith('GIT_')));
  return new Promise((resolve, reject) => {
    execFile(command, args, { cwd, env, timeout: 180_000, killSignal: 'SIGKILL' }, (error, stdout) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve(stdout);
    });
  });
}

/** Makes `folder` a repository of the working tree, so that packing it builds nothing in the real one. */
export async function snapshotWorkingTree(folder: string): Promise<void> {
  const listed = await run(ROOT, 'git', 'ls-files', '-z', '--cached', '--others', '--exclude-standard');
  for (const file of listed.split('\0')) {
    if (file && existsSync(join(ROOT, file))) await cp(join(ROOT, file), join(folder, file));
  }
  const settings = ['user.name=Test', 'user.email=test@example.com', 'commit.gpgsign=false'].flatMap((s) => ['-c', s]);
  await run(folder, 'git', 'init');
  await run(folder, 'git', 'add', '.');
  await run(folder, 'git', ...settings, 'commit', '--message', 'Snapshot');
}

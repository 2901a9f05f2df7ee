// Plain JavaScript with no dependencies: it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import console from 'node:console';
import { existsSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import process from 'node:process';

const root = join(import.meta.dirname, '..');
const readJson = (file) => JSON.parse(readFileSync(file, 'utf8'));

function isMissing([folder, locked]) {
  // Optional packages are mostly binaries for other platforms.
  if (folder === '' || locked.optional) return false;
  const manifest = join(root, folder, 'package.json');
  return !existsSync(manifest) || readJson(manifest).version !== locked.version;
}

if (Object.entries(readJson(join(root, 'package-lock.json')).packages).some(isMissing)) {
  console.error('Installing dependencies.');
  const command = 'npm ci --include=dev --ignore-scripts --no-audit --no-fund';
  process.exitCode = spawnSync(command, { cwd: root, shell: true, stdio: ['ignore', 2, 2] }).status ?? 1;
}

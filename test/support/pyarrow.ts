import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import envPaths from 'env-paths';
import { ROOT, run } from './package.js';

const REQUIREMENT = 'pyarrow==21.0.0';
const FOLDER = join(envPaths('tidemark', { suffix: '' }).cache, REQUIREMENT);

export const hasPip: boolean = spawnSync('python3', ['-m', 'pip', '--version']).status === 0;

/** The rows of Parquet and Arrow files as pyarrow reads them, in the plain form of `read-files.py`. */
export async function readWithPyarrow(files: string[]): Promise<any[][]> {
  if (!existsSync(FOLDER)) {
    await mkdir(dirname(FOLDER), { recursive: true });
    const draft = await mkdtemp(`${FOLDER}-partial-`);
    await run(
      ROOT,
      'python3',
      '-m',
      'pip',
      'install',
      '--quiet',
      '--only-binary=:all:',
      `--target=${draft}`,
      REQUIREMENT,
    );
    await rename(draft, FOLDER).catch(() => rm(draft, { recursive: true }));
  }
  const options = { env: { ...process.env, PYTHONPATH: FOLDER }, encoding: 'utf8', maxBuffer: 2 ** 28 } as const;
  const { stdout, stderr, status } = spawnSync(
    'python3',
    [join(ROOT, 'test', 'support', 'read-files.py'), ...files],
    options,
  );
  if (status !== 0) throw new Error(stderr);
  return JSON.parse(stdout);
}

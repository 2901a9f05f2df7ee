import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import envPaths from 'env-paths';
import { ROOT, run } from './package.js';

const REQUIREMENTS = ['pyarrow==21.0.0', 'duckdb==1.4.1', 'deltalake==1.6.6', 'polars==2.1.0'];
const FOLDER = join(envPaths('tidemark', { suffix: '' }).cache, REQUIREMENTS.join('+'));

export const hasPip: boolean = spawnSync('python3', ['-m', 'pip', '--version']).status === 0;

async function install(): Promise<void> {
  await mkdir(dirname(FOLDER), { recursive: true });
  const draft = await mkdtemp(`${FOLDER}-partial-`);
  const flags = ['--quiet', '--only-binary=:all:', `--target=${draft}`];
  await run(ROOT, 'python3', '-m', 'pip', 'install', ...flags, ...REQUIREMENTS);
  await rename(draft, FOLDER).catch(() => rm(draft, { recursive: true }));
}

/** Runs Python with pyarrow, DuckDB, delta-rs and Polars at hand, and parses the JSON that it prints. */
export async function runPython(...parts: string[]): Promise<any> {
  if (!existsSync(FOLDER)) await install();
  const options = { env: { ...process.env, PYTHONPATH: FOLDER }, encoding: 'utf8', maxBuffer: 2 ** 28 } as const;
  const { stdout, stderr, status } = spawnSync('python3', parts, options);
  if (status !== 0) throw new Error(stderr);
  return JSON.parse(stdout);
}

/** The rows of Parquet and Arrow files as pyarrow reads them, in the plain form of `read-files.py`. */
export function readWithPyarrow(files: string[]): Promise<any[][]> {
  return runPython(join(ROOT, 'test', 'support', 'read-files.py'), ...files);
}

export interface Queried {
  readonly pyarrow: unknown[];
  readonly duckdb: unknown[];
  /** How many filters were tried, and those that gave other rows from the file than from memory. */
  readonly filters: number;
  readonly wrongFilters: string[];
}

/** Reads and filters Parquet files, or folders of them, with both engines. See `query-parquet.py`. */
export function queryParquet(paths: string[]): Promise<Queried[]> {
  return runPython(join(ROOT, 'test', 'support', 'query-parquet.py'), ...paths);
}

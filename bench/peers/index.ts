import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import envPaths from 'env-paths';

export interface PeerResult {
  /** The work alone, without start-up, warm-up and sums. */
  readonly seconds: number;
  /** Peak resident memory of Python, plus that of the JVM where there is one. */
  readonly peakMB: number;
  readonly rows: number;
  /** The sum of `qty`. */
  readonly qty: number;
  /** The sum of round(`price` × 100). */
  readonly cents: number;
}

// The compiler copies only TypeScript to build/, so the other files are found from the repository root.
const SOURCES = resolve('bench', 'peers');
const POM = join(SOURCES, 'pom.xml');

const CACHE = join(envPaths('tidemark', { suffix: '' }).cache, 'peers');
const JARS = join(CACHE, 'jars');

/** Each group has a Python environment of its own, from `requirements-<group>.txt`. */
const PEERS = {
  pymongoarrow: { group: 'arrow', script: 'run_pymongoarrow.py', args: [] },
  delta: { group: 'delta', script: 'run_delta.py', args: [] },
  'onetl-read': { group: 'onetl', script: 'run_onetl.py', args: ['read', JARS] },
  'onetl-copy': { group: 'onetl', script: 'run_onetl.py', args: ['copy', JARS] },
  sling: { group: 'loaders', script: 'run_loader.py', args: ['sling'] },
  dlt: { group: 'loaders', script: 'run_loader.py', args: ['dlt'] },
  'dlt-tables': { group: 'loaders', script: 'run_loader.py', args: ['dlt-tables'] },
} as const;

export type PeerName = keyof typeof PEERS;

const PYTHON = {
  command: 'python3',
  args: ['-c', 'import ensurepip, venv'],
  install: 'Python 3 with venv (Debian: python3-venv)',
};
const JAVA_TOOLS = [
  { command: 'java', args: ['-version'], install: 'Java 17 (Debian: openjdk-17-jre-headless)' },
  { command: 'mvn', args: ['--version'], install: 'Maven (Debian: maven)' },
];

/** Installs a group into the user's cache folder, unless the pinned versions are already there. Gives its Python. */
async function install(group: string): Promise<string> {
  const [venv, requirements] = [join(CACHE, group), join(SOURCES, `requirements-${group}.txt`)];
  const python = join(venv, 'bin', 'python');
  await mkdir(CACHE, { recursive: true });
  await installOnce(venv, requirements, async () => {
    await checkTools([PYTHON]);
    await run('python3', ['-m', 'venv', venv]);
    await run(python, ['-m', 'pip', 'install', '--quiet', '--requirement', requirements]);
  });
  if (group !== 'onetl') return python;
  await installOnce(JARS, POM, async () => {
    await checkTools(JAVA_TOOLS);
    await run('mvn', ['-B', '-q', '-f', POM, 'dependency:copy-dependencies', `-DoutputDirectory=${JARS}`]);
  });
  return python;
}

/**
 * Runs a peer in a process of its own on the collection `orders`, after installing it if need be. `uri` names a
 * one-member replica set without access control, and the database in its path. A peer that writes makes `copy`.
 */
export async function runPeer(name: PeerName, uri: string, ...more: string[]): Promise<PeerResult> {
  const { group, script, args } = PEERS[name];
  const python = await install(group);
  // Most peers leave files in their working folder.
  const folder = await mkdtemp(join(tmpdir(), 'tidemark-peer-'));
  try {
    const output = await run(python, ['-B', join(SOURCES, script), ...args, uri, ...more], folder);
    return JSON.parse(output.trimEnd().split('\n').at(-1)!) as PeerResult;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function checkTools(tools: readonly (typeof PYTHON)[]): Promise<void> {
  if (process.platform === 'win32') throw new Error('The peers need Linux or macOS. Use WSL, or leave out --peers.');
  const missing: string[] = [];
  for (const { command, args, install } of tools) {
    await run(command, args).catch(() => missing.push(`${command} is missing or does not work. Install ${install}.`));
  }
  if (missing.length > 0) throw new Error(['The peers cannot be installed.', ...missing].join('\n'));
}

/** The manifest is copied into the folder last, so an interrupted or outdated installation is made afresh. */
async function installOnce(folder: string, manifest: string, install: () => Promise<void>): Promise<void> {
  const stamp = join(folder, '.installed');
  const wanted = await readFile(manifest, 'utf8');
  if (existsSync(stamp) && (await readFile(stamp, 'utf8')) === wanted) return;
  console.error(`Installing ${manifest} into ${folder}`);
  await rm(folder, { recursive: true, force: true });
  await install();
  await writeFile(stamp, wanted);
}

async function run(command: string, args: readonly string[], cwd?: string): Promise<string> {
  try {
    return (await promisify(execFile)(command, args, { cwd, maxBuffer: 64 * 2 ** 20 })).stdout;
  } catch (error) {
    // The message holds stderr only, and Maven reports its errors on stdout.
    const { message, stdout = '' } = error as Error & { stdout?: string };
    throw new Error(`${message}\n${stdout}`.trimEnd(), { cause: error });
  }
}

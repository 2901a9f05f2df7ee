import { execFile } from 'node:child_process';
import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { promisify } from 'node:util';
import envPaths from 'env-paths';

export type PeerName = 'pymongoarrow-read' | 'onetl-read' | 'onetl-copy';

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
const REQUIREMENTS = join(SOURCES, 'requirements.txt');
const POM = join(SOURCES, 'pom.xml');

const CACHE = join(envPaths('tidemark', { suffix: '' }).cache, 'peers');
const VENV = join(CACHE, 'venv');
const PYTHON = join(VENV, 'bin', 'python');
const JARS = join(CACHE, 'jars');

const SCRIPTS: Record<PeerName, readonly string[]> = {
  'pymongoarrow-read': [join(SOURCES, 'run_pymongoarrow.py')],
  'onetl-read': [join(SOURCES, 'run_onetl.py'), 'read', JARS],
  'onetl-copy': [join(SOURCES, 'run_onetl.py'), 'copy', JARS],
};

const TOOLS = [
  { command: 'python3', args: ['-c', 'import ensurepip, venv'], install: 'Python 3 with venv (Debian: python3-venv)' },
  { command: 'java', args: ['-version'], install: 'Java 17 (Debian: openjdk-17-jre-headless)' },
  { command: 'mvn', args: ['--version'], install: 'Maven (Debian: maven)' },
];

/** Installs the peers into the user's cache folder, unless the pinned versions are already there. */
export async function installPeers(): Promise<void> {
  await checkTools();
  await mkdir(CACHE, { recursive: true });
  await installOnce(VENV, REQUIREMENTS, async () => {
    await run('python3', ['-m', 'venv', VENV]);
    await run(PYTHON, ['-m', 'pip', 'install', '--quiet', '--requirement', REQUIREMENTS]);
  });
  await installOnce(JARS, POM, async () => {
    await run('mvn', ['-B', '-q', '-f', POM, 'dependency:copy-dependencies', `-DoutputDirectory=${JARS}`]);
  });
}

/**
 * Runs a peer in a process of its own on the collection `orders`. `uri` names a one-member replica set without access
 * control, and the database in its path. 'onetl-copy' replaces the collection `copy`.
 */
export async function runPeer(name: PeerName, uri: string): Promise<PeerResult> {
  if (!existsSync(PYTHON)) throw new Error(`${name} is not installed in ${CACHE}. Call installPeers() first.`);
  // Spark leaves files in its working folder.
  const folder = await mkdtemp(join(tmpdir(), 'tidemark-peer-'));
  try {
    const output = await run(PYTHON, ['-B', ...SCRIPTS[name], uri], folder);
    return JSON.parse(output.trimEnd().split('\n').at(-1)!) as PeerResult;
  } finally {
    await rm(folder, { recursive: true, force: true });
  }
}

async function checkTools(): Promise<void> {
  if (process.platform === 'win32') throw new Error('The peers need Linux or macOS. Use WSL, or leave out --peers.');
  const missing: string[] = [];
  for (const { command, args, install } of TOOLS) {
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

import { existsSync, statfsSync } from 'node:fs';
import { freemem, tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { defineConfig, type TestProjectConfiguration } from 'vitest/config';
import { bundledSource, filesThatMock } from './test/support/bundled-source.js';
import { SlowestFirst } from './test/support/slowest-first.js';
import { tierOf, TIERS, type Tier } from './test/support/test-files.js';

// The servers make many files for each collection or database of a test, which costs little in memory.
const MEMORY_DISK = '/dev/shm';
const ROOM_FOR_SERVERS = 6 * 2 ** 30;
if (existsSync(MEMORY_DISK)) {
  const { bavail, bsize } = statfsSync(MEMORY_DISK);
  if (Math.min(bavail * bsize, freemem()) >= ROOM_FOR_SERVERS) {
    process.env.TIDEMARK_MONGOD_DATA ??= MEMORY_DISK;
    process.env.TIDEMARK_POSTGRES_DATA ??= MEMORY_DISK;
  }
}

// A test that names no store must not touch the user's own marks.
process.env.TIDEMARK_HWM_STORE = join(tmpdir(), 'tidemark-test-marks');

const resolve = {
  alias: [
    { find: /^tidemark$/, replacement: fileURLToPath(new URL('index.ts', import.meta.url)) },
    { find: /^tidemark\/(\w+)$/, replacement: `${fileURLToPath(new URL('.', import.meta.url))}$1.ts` },
  ],
};
const settings = { testTimeout: 120_000, hookTimeout: 120_000, unstubEnvs: true };
const mocking = filesThatMock();
const plugins = [bundledSource()];

const FILES: Record<Tier, { include: string[]; exclude: string[] }> = {
  unit: { include: ['test/**/*.unit.test.ts'], exclude: [] },
  server: { include: ['test/**/*.test.ts'], exclude: ['test/**/*.{unit,system}.test.ts'] },
  system: { include: ['test/**/*.system.test.ts'], exclude: [] },
};

/** The scripts of package.json pick a tier by the start of these projects' names. */
function projectsOf(tier: Tier): TestProjectConfiguration[] {
  const { include, exclude } = FILES[tier];
  const server = { deps: { external: [/\/build\/bundled-/] } };
  const mocked = mocking.filter((file) => tierOf(file) === tier);
  // A new process spends seconds on loading the driver and the source, and on compiling their hot paths.
  const isolate = tier === 'system';
  return [
    { resolve, plugins, test: { ...settings, name: tier, include, exclude: [...exclude, ...mocked], server, isolate } },
    { resolve, test: { ...settings, name: `${tier}-mocked`, include: mocked } },
  ];
}

export default defineConfig({
  test: {
    globalSetup: 'test/support/global-setup.ts',
    // The tests mostly wait for a server, so two cores can serve four files.
    maxWorkers: 4,
    sequence: { sequencer: SlowestFirst },
    projects: TIERS.flatMap(projectsOf),
  },
});

import { existsSync, statfsSync } from 'node:fs';
import { availableParallelism, freemem } from 'node:os';
import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

// mongod syncs several files for each collection that a test makes, which costs nothing in memory.
const MEMORY_DISK = '/dev/shm';
const ROOM_FOR_SERVERS = 6 * 2 ** 30;
if (existsSync(MEMORY_DISK)) {
  const { bavail, bsize } = statfsSync(MEMORY_DISK);
  if (Math.min(bavail * bsize, freemem()) >= ROOM_FOR_SERVERS) process.env.TIDEMARK_MONGOD_DATA ??= MEMORY_DISK;
}

export default defineConfig({
  resolve: {
    alias: [
      { find: /^tidemark$/, replacement: fileURLToPath(new URL('index.ts', import.meta.url)) },
      { find: /^tidemark\/(\w+)$/, replacement: `${fileURLToPath(new URL('.', import.meta.url))}$1.ts` },
    ],
  },
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/global-setup.ts',
    // The tests mostly wait for the server, so two cores can serve three files.
    maxWorkers: Math.max(3, Math.min(4, availableParallelism() - 1)),
    testTimeout: 120_000,
    hookTimeout: 120_000,
    unstubEnvs: true,
  },
});

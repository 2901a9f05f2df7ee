import { rm } from 'node:fs/promises';
import { relative } from 'node:path';
import type { TestProject } from 'vitest/node';
import { newBundleFolder } from './bundled-source.js';
import { ROOT } from './package.js';
import { reaches, tierOf } from './test-files.js';

declare module 'vitest' {
  interface ProvidedContext {
    serverUri: string;
    postgresUri: string;
    /** Where the test files share the bundles of their child programs. */
    programFolder: string;
  }
}

interface Server {
  readonly uri: string;
  stop(): Promise<void>;
}

/** By the key under which a test injects the URI. Their code is loaded late, to spare a run that needs none. */
const SERVERS = {
  async serverUri(): Promise<Server> {
    const { startReplicaSet } = await import('../../servers/replica-set.js');
    // Dropping a database waits for the journal's next commit, which is 100 ms away by default.
    return startReplicaSet({ args: ['--journalCommitInterval', '10'] });
  },
  async postgresUri(): Promise<Server> {
    const { startPostgres } = await import('../../servers/postgres.js');
    return startPostgres({ settings: { fsync: 'off', full_page_writes: 'off' } });
  },
};

/** One server of each kind that the selected files use; `freshDatabase()` and `freshPostgres()` keep the tests apart. */
export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const running = new Map<string, Server>();
  const startServersFor = async (paths: readonly string[]): Promise<void> => {
    const files = paths
      .filter((path) => tierOf(path) !== 'unit')
      .map((path) => relative(ROOT, path).replaceAll('\\', '/'));
    const keys = Object.keys(SERVERS) as (keyof typeof SERVERS)[];
    const missing = keys.filter((key) => !running.has(key) && reaches(files, `inject('${key}')`));
    await Promise.all(missing.map(async (key) => running.set(key, await SERVERS[key]())));
    for (const key of missing) project.provide(key, running.get(key)!.uri);
  };

  await startServersFor(project.vitest.state.getPaths());
  const programFolder = newBundleFolder();
  project.provide('programFolder', programFolder);
  project.onTestsRerun(async (files) => {
    await rm(programFolder, { recursive: true, force: true });
    await startServersFor(files.map(({ moduleId }) => moduleId));
  });
  return async () => void (await Promise.all([...running.values()].map((server) => server.stop())));
}

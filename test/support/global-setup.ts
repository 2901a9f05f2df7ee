import type { TestProject } from 'vitest/node';
import { startReplicaSet } from '../../servers/replica-set.js';

declare module 'vitest' {
  interface ProvidedContext {
    serverUri: string;
  }
}

/** One server for all test files; `freshDatabase()` keeps them apart. */
export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const server = await startReplicaSet();
  project.provide('serverUri', server.uri);
  return server.stop;
}

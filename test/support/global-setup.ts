import type { TestProject } from 'vitest/node';
import { startPostgres } from '../../servers/postgres.js';
import { startReplicaSet } from '../../servers/replica-set.js';

declare module 'vitest' {
  interface ProvidedContext {
    serverUri: string;
    postgresUri: string;
  }
}

/** One server of each kind for all test files; `freshDatabase()` and `freshPostgres()` keep them apart. */
export default async function setup(project: TestProject): Promise<() => Promise<void>> {
  const [mongo, postgres] = await Promise.all([startReplicaSet(), startPostgres({ settings: { fsync: 'off' } })]);
  project.provide('serverUri', mongo.uri);
  project.provide('postgresUri', postgres.uri);
  return async () => void (await Promise.all([mongo.stop(), postgres.stop()]));
}

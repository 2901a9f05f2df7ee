import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type pg from 'pg';
import type { Job } from 'tidemark';
import { withTidemark, type Library } from '../connected.js';
import type { Contender, Trial } from '../scenario.js';
import { withoutTable } from './order-table.js';

export type JobWork = (job: Job, client: pg.Client, library: Library, trial: Trial) => Promise<string>;

/** A contender that gets the job of this file, whose `connection` is to an empty PostgreSQL database. */
export function withTableJob(fileOf: (library: Library, connection: object) => object, work: JobWork): Contender {
  return withTidemark((library, trial) =>
    withoutTable(trial.postgresUri!, async (client) => {
      const connection = { uri: trial.postgresUri };
      const folder = await mkdtemp(join(tmpdir(), 'tidemark-bench-'));
      const path = join(folder, 'job.yml');
      await writeFile(path, JSON.stringify({ store: { connection }, ...fileOf(library, connection) }));
      const job = await library.loadJob(path, { uri: trial.uri });
      return work(job, client, library, trial).finally(() =>
        Promise.all([job.close(), rm(folder, { recursive: true })]),
      );
    }),
  );
}

export async function run(job: Job): Promise<void> {
  for (const stream of (await job.run()).streams) if (!stream.ok) throw stream.error;
}

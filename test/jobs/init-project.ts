import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { createJob } from '../../jobs/init/create.js';
import { updateJob } from '../../jobs/init/update.js';
import { openJob } from '../../jobs/job.js';
import type { InitChoices } from '../../src/databases/connector.js';
import { logFor } from '../../src/support/logger.js';
import { freshDatabase } from '../support/database.js';
import { tempFolder } from '../support/temp-folder.js';

/** Runs `init` on a new database, which has a collection for each of `first`. */
export function project(to: string, ...first: string[]) {
  return projectOf({ to }, Object.fromEntries(first.map((name) => [name, [{ _id: 1, n: 1 }]])));
}

export async function projectOf(
  target: { to: string; format?: string } & InitChoices,
  collections: Record<string, object[]>,
) {
  const [{ db, uri }, dir] = await Promise.all([freshDatabase(), tempFolder()]);
  const put = (name: string, ...documents: object[]) => db.collection<any>(name).insertMany(documents);
  for (const [name, documents] of Object.entries(collections)) await put(name, ...documents);
  const warnings: string[] = [];
  const logger = { warn: (message: string) => void warnings.push(message) };
  const request = { collections: [], except: [], format: undefined, database: undefined, logger: logFor(logger) };
  const outcome = await createJob({ ...request, dir, uri, ...target });
  const path = join(dir, 'job.yml');
  const text = () => readFile(path, 'utf8');
  const open = async () => {
    const job = await openJob(path, { uri, logger });
    onTestFinished(() => job.close());
    return job;
  };
  const edit = async (from: string | RegExp, into: string) => writeFile(path, (await text()).replace(from, into));
  const update = (choices: InitChoices = {}) => updateJob({ ...request, ...choices, dir, uri, to: undefined });
  return { db, dir, outcome, put, warnings, text, open, edit, update };
}

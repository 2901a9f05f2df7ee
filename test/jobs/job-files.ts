import { writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { loadJob, type JobOptions } from 'tidemark';
import { onTestFinished } from 'vitest';
import { tempFolder } from '../support/temp-folder.js';

/** Saves a job as `job.yml` in a folder of its own, and loads it until the test ends. */
export async function jobFrom(contents: string | object, options?: JobOptions) {
  const folder = await tempFolder();
  const path = join(folder, 'job.yml');
  await writeFile(path, typeof contents === 'string' ? contents : JSON.stringify(contents));
  const job = await loadJob(path, options);
  onTestFinished(() => job.close());
  return { job, folder };
}

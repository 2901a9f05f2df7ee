import type { Job } from './job-api.js';
import type { JobOptions } from './options.js';

/** Reads a job file and checks every value, without connecting. A fault is a `ConfigError` that gives its line. */
export async function loadJob(path: string | URL, options?: JobOptions): Promise<Job> {
  // Programs without a job file do not wait for the YAML parser.
  const { openJob } = await import('./job.js');
  return openJob(path, options);
}

import type { ReadProgress } from '../src/reader/options.js';
import type { Connections } from './connections.js';
import type { JobFile } from './job-file.js';

/** What the parts of one job share. */
export interface JobContext {
  readonly file: JobFile;
  readonly connections: Connections;
}

/** What ties a reader and a writer to one run. */
export interface Hooks {
  readonly signal?: AbortSignal;
  readonly onProgress?: (progress: Required<ReadProgress>) => unknown;
}

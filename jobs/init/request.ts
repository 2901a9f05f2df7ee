import type { Log } from '../../src/support/logger.js';

export interface InitRequest {
  /** Empty for the whole database. */
  readonly collections: readonly string[];
  readonly except: readonly string[];
  readonly to: string | undefined;
  readonly format: string | undefined;
  readonly dir: string;
  /** The source, if it is not the environment's or the job's. */
  readonly uri: string | undefined;
  readonly database: string | undefined;
  readonly logger: Log;
  readonly signal?: AbortSignal | undefined;
  onProgress?(done: number, total: number): void;
}

export function isAskedFor(name: string, { collections, except }: InitRequest): boolean {
  return (collections.length === 0 || collections.includes(name)) && !except.includes(name);
}

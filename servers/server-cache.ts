import { join } from 'node:path';
import envPaths from 'env-paths';

/** The folder that keeps fetched servers for later runs. */
export function serverCache(): string {
  return process.env.TIDEMARK_SERVER_CACHE || join(envPaths('tidemark', { suffix: '' }).cache, 'servers');
}

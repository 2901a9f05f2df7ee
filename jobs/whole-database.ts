import { isDeepStrictEqual } from 'node:util';
import type { MongoDB } from '../src/databases/mongodb.js';
import { listOf, quote } from '../src/support/text.js';
import type { JobContext } from './context.js';
import type { ConnectionSection, JobSection } from './job-schema.js';

/** The name of the table or the collection of marks. */
export const STORE_NAME = 'tidemark_hwm';

const MAX_NAMED = 10;
/** The server fills these for `$out` and the like, and then renames them. */
const TEMPORARY = /^tmp(\.agg_out\.|\.mr\.|\w{5}\.(rename|convertToCapped))/;

/** Whether a collection is the server's own, or ours. */
export function isInternal(name: string): boolean {
  return (
    name.startsWith('system.') ||
    TEMPORARY.test(name) ||
    name === STORE_NAME ||
    /^tidemark_staging_[\da-f]{16}_/.test(name)
  );
}

export function listed(names: readonly string[]): string {
  return listOf(names.map(quote), MAX_NAMED);
}

/** Whether a part of the job with this `connection` works in the job's own database. */
export function isAtHome({ connection, defaults }: JobSection, own: ConnectionSection | undefined): boolean {
  return own === undefined || isDeepStrictEqual(own, defaults?.reader?.connection ?? connection);
}

/** The collections of the job's database that it reads, writes or leaves out on purpose. */
export function accountedFor(job: JobSection): Set<string | undefined> {
  const { streams, store, wholeDatabase } = job;
  return new Set([
    ...streams.map(({ reader }) => (isAtHome(job, reader.connection) ? reader.source : undefined)),
    ...streams.map(({ writer }) => (isAtHome(job, writer.connection) ? writer.target : undefined)),
    isAtHome(job, store?.connection) ? store?.collection : undefined,
    ...(wholeDatabase?.except ?? []),
  ]);
}

export function addsCollections({ wholeDatabase }: JobSection): boolean {
  return wholeDatabase?.onNewCollection === 'add';
}

/** The job's own database. */
export function homeOf({ file, connections }: JobContext): MongoDB {
  return connections.source(file.root.defaults?.reader ?? {});
}

import { isDeepStrictEqual } from 'node:util';
import { MongoDB } from '../src/databases/mongodb.js';
import type { Log } from '../src/support/logger.js';
import { listOf, messageOf, plural, quote } from '../src/support/text.js';
import type { JobContext } from './context.js';
import type { ConnectionSection, JobSection } from './job-schema.js';

/** The name of the table or the collection of marks. */
export const STORE_NAME = 'tidemark_hwm';

const LOOK_AGAIN_MS = 10_000;
const MAX_NAMED = 10;

/** Whether a collection is the server's own, or ours. */
export function isInternal(name: string): boolean {
  return name.startsWith('system.') || name === STORE_NAME || /^tidemark_staging_[\da-f]{16}_/.test(name);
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

/** Under `wholeDatabase`, warns once of each collection that has no stream: before the work, and while it lasts. */
export async function watchingForCollections<Result>(
  { file: { root }, connections, logger }: JobContext & { readonly logger: Log },
  work: () => Promise<Result>,
): Promise<Result> {
  const source = root.wholeDatabase && connections.get(root.defaults?.reader?.connection);
  if (!(source instanceof MongoDB)) return work();
  const known = accountedFor(root);
  const look = async (): Promise<void> => {
    const found = await source.use('list the collections', ({ db }) =>
      db.listCollections({}, { nameOnly: true, authorizedCollections: true }).toArray(),
    );
    const names = found
      .map(({ name }) => name)
      .filter((name) => !known.has(name) && !isInternal(name))
      .sort();
    for (const name of names) known.add(name);
    if (names.length === 0) return;
    logger.warn(
      `${plural(names.length, 'collection')} without a stream will not be copied: ${listed(names)}. Add streams with "tidemark init --update", or list what you do not want under wholeDatabase.except.`,
      'collectionWithoutStream',
      { collections: names },
    );
  };
  let looking: Promise<void> | undefined = look()
    .catch((error) => logger.warn(`New collections could not be looked for: ${messageOf(error)}.`, 'checkSkipped'))
    .finally(() => (looking = undefined));
  const first = looking;
  // The streams report an outage, and the next look makes up for one that failed.
  const lookAgain = (): void =>
    void (looking ??= look()
      .catch(() => {})
      .finally(() => (looking = undefined)));
  const timer = setInterval(lookAgain, LOOK_AGAIN_MS).unref();
  try {
    return await work();
  } finally {
    clearInterval(timer);
    await first;
  }
}

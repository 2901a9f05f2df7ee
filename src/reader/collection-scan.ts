import type { RawDocuments } from '../bson/documents.js';
import { filterForIds, groupsOf } from '../bson/ids.js';
import { hasMoved } from '../mongodb/natural-scan.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Resumption, Source } from '../mongodb/source.js';
import { statisticsOf } from '../partition/statistics.js';
import { isFirstTime } from '../support/once.js';
import { messageOf, printable } from '../support/text.js';
import { GivenIds } from './given-ids.js';
import { IdLog } from './id-log.js';

class OrderChanged extends Error {}

/**
 * Differs after a restart or an election. A member may then have replayed its oplog, which can put its newest documents
 * in another order while its tokens stay valid.
 */
async function eraOf(source: Source): Promise<string> {
  const { topologyVersion, lastWrite } = await source.command({ hello: 1 });
  return `${topologyVersion?.processId} ${lastWrite?.opTime?.t}`;
}

/** Every document at least once. The scan goes on by its token where that holds, and else starts again. */
async function* scanThrough(source: Source, query: Query, signal: AbortSignal): AsyncGenerator<RawDocuments> {
  for (;;) {
    const era = await eraOf(source);
    const resumption: Resumption = {
      admit: (documents) => documents,
      async restart() {
        if ((await eraOf(source)) !== era) throw new OrderChanged();
        return undefined;
      },
    };
    try {
      return yield* source.replies({ ...query, natural: {} }, resumption, signal);
    } catch (error) {
      if (!(error instanceof OrderChanged) && !hasMoved(error)) throw error;
      source.connection.logger.info(
        `The scan of ${printable(source.collection)} starts again after an election, a restart or a move to another member, and leaves out the rows that it has given.`,
      );
    }
  }
}

/**
 * The documents of a query that `canScan`, each once, by one collection scan. The scan itself repeats a document when it
 * starts again, or when that is deleted and inserted again.
 */
export async function* scanCollection(source: Source, query: Query, signal: AbortSignal): AsyncGenerator<RawDocuments> {
  const { collection, connection } = source;
  const warn = (cause: unknown): void => {
    if (!isFirstTime(source, 'idsInMemory')) return;
    const message = `${printable(collection)}: the ids that have been read stay in memory, since a temporary file cannot take them: ${messageOf(cause)}. Make room there, or set TMPDIR.`;
    connection.logger.warn(message, 'idsInMemory', { collection });
  };
  const ids = new GivenIds(collection, (await statisticsOf(source)).count ?? 0, warn);
  try {
    for await (const reply of scanThrough(source, query, signal)) yield await ids.admit(reply);
    for await (const owed of ids.owed()) {
      signal.throwIfAborted();
      for (const group of groupsOf(owed)) {
        const filter = allOf(query.filter, filterForIds(group));
        const log = new IdLog(collection, async () => ({ obstacle: undefined, isCluster: false }));
        yield* source.replies({ ...query, filter, natural: undefined, hint: { _id: 1 } }, log, signal);
      }
    }
  } finally {
    await ids.close();
  }
}

import { BatchDecoder } from '../batch/batch-decoder.js';
import { DataFrame, newCounters } from '../batch/data-frame.js';
import type { RecordBatch } from '../batch/record-batch.js';
import { documentEnd } from '../bson/documents.js';
import { scopes, streamAsActivity, type Claim } from '../hwm/scope.js';
import type { Window } from '../hwm/window.js';
import { collectionNames } from '../mongodb/catalog.js';
import type { Query, Source } from '../mongodb/source.js';
import type { Schema } from '../schema/schema.js';
import { printable, quote, suggest } from '../support/text.js';
import type { ReadOptionRules } from './options.js';

/** A read whose window is fixed. */
export interface Scan {
  readonly source: Source;
  /** Undefined when it is known that there is nothing to read. */
  readonly query: Query | undefined;
  readonly window: Window;
  readonly straysLeftOut: number;
  readonly claim?: Claim;
}

/** MongoDB reads a misspelt collection as an empty one. */
export async function warnIfMissing(source: Source): Promise<void> {
  const names = await collectionNames(source).catch(() => undefined);
  if (!names || names.includes(source.collection)) return;
  const { database, logger } = source.connection;
  const remedy =
    names.length > 0 ? suggest(source.collection, names) : 'That database has no collections: check its name.';
  logger.warn(
    `Nothing was read, because ${printable(database)} has no collection ${quote(source.collection)}. ${remedy}`,
  );
}

export function frameOf<Row>(scan: Scan, schema: Schema<Row>, options: ReadOptionRules): DataFrame<Row> {
  const { source, query, window, claim } = scan;
  const stats = { ...newCounters(), strays: scan.straysLeftOut };
  const origin = scopes.getStore();

  async function* read(): AsyncGenerator<RecordBatch<Row>> {
    claim?.readStarted();
    Object.assign(stats, newCounters(), { strays: scan.straysLeftOut });
    const decoder = new BatchDecoder(schema, source.collection);
    for await (const documents of query ? source.replies({ ...query, batchSize: options.batchSize }) : []) {
      const batch = decoder.decode(documents);
      stats.rows += batch.numRows;
      for (const start of documents.starts) stats.bytes += documentEnd(documents.input, start) - start;
      yield batch;
    }
    if (stats.bytes === 0) await warnIfMissing(source);
    claim?.readFinished();
  }

  claim?.frameMade();
  return new DataFrame({
    schema,
    window,
    stats,
    origin,
    read: () => streamAsActivity(`a read of ${source.collection}`, origin, read()),
  });
}

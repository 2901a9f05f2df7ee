import { BatchDecoder, type Fault } from '../batch/batch-decoder.js';
import { DataFrame } from '../batch/data-frame.js';
import { newStats, type Purpose } from '../batch/frame-source.js';
import type { RecordBatch } from '../batch/record-batch.js';
import { documentEnd } from '../bson/documents.js';
import { scopes, streamAsActivity, type Claim } from '../hwm/scope.js';
import type { Window } from '../hwm/window.js';
import { collectionNames } from '../mongodb/catalog.js';
import type { Query, Source } from '../mongodb/source.js';
import type { Schema } from '../schema/schema.js';
import { printable, quote, suggest } from '../support/text.js';
import { MalformedReporter } from './malformed.js';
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
  const stats = { ...newStats(), strays: scan.straysLeftOut };
  const origin = scopes.getStore();

  async function* read({ isLook, wanted = Infinity }: Purpose): AsyncGenerator<RecordBatch<Row>> {
    claim?.readStarted();
    Object.assign(stats, newStats(), { strays: scan.straysLeftOut });
    const decoder = new BatchDecoder(schema, source.collection, options.mode);
    const malformed = new MalformedReporter(source, options);
    for await (const documents of query
      ? source.replies({ ...query, batchSize: Math.min(options.batchSize, wanted) })
      : []) {
      const faults: Fault[] = [];
      const batch = decoder.decode(documents, faults);
      stats.rows += batch.numRows;
      stats.malformed += new Set(faults.map(({ start }) => start)).size;
      for (const start of documents.starts) stats.bytes += documentEnd(documents.input, start) - start;
      await malformed.report(documents.input, faults);
      if (batch.numRows > 0) yield batch;
    }
    if (stats.bytes === 0) await warnIfMissing(source);
    if (!isLook) claim?.readFinished();
  }

  claim?.frameMade();
  return new DataFrame({
    schema,
    window,
    stats,
    origin,
    read: (purpose) => streamAsActivity(`a read of ${source.collection}`, origin, read(purpose)),
  });
}

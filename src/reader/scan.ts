import { BatchDecoder, type Fault } from '../batch/batch-decoder.js';
import { DataFrame } from '../batch/data-frame.js';
import { FrameChanges } from '../batch/frame-changes.js';
import { newStats, type Provenance, type FrameSource, type Lookup, type ReadPurpose } from '../batch/frame-source.js';
import type { RecordBatch } from '../batch/record-batch.js';
import type { RawDocuments } from '../bson/documents.js';
import { MISSING } from '../bson/mismatch.js';
import { Tag } from '../bson/tags.js';
import { streamAsActivity } from '../block/activity.js';
import { scopes } from '../block/scope.js';
import { describeCollection, suggestCollection } from '../mongodb/catalog.js';
import { allOf, type Query } from '../mongodb/query.js';
import type { Source } from '../mongodb/source.js';
import { keepsId, stageName } from '../mongodb/stages.js';
import type { Schema } from '../schema/schema.js';
import { ConnectionError, SchemaMismatchError } from '../support/errors.js';
import { isFirstTime } from '../support/once.js';
import { printable, quote } from '../support/text.js';
import { hintForIds } from './change-mark.js';
import { documentsOf } from './documents.js';
import type { Scan } from './scan-types.js';
import { EmptyFields } from './warnings/schema-warnings.js';
import { MalformedReporter } from './malformed.js';
import type { ReadOptionRules } from './options.js';
import { warnOfOutgrown } from './outgrown.js';
import { prepare } from './prepare.js';

/** MongoDB reads a misspelt collection as an empty one. */
export async function warnIfMissing(source: Source): Promise<void> {
  const { connection, collection } = source;
  // The read has succeeded, so a failure here is not worth reporting.
  if (await describeCollection(connection, collection).catch(() => true)) return;
  const { database, logger } = connection;
  const remedy = await suggestCollection(connection, collection);
  const message = `Nothing was read, because ${printable(database)} has no collection ${quote(collection)}. ${remedy}`;
  logger.warn(message, 'sourceMissing', { collection });
}

/** The later partitions of a collection that has been dropped or renamed are simply empty. */
async function checkStillSame(source: Source, identity: string | undefined): Promise<void> {
  if (identity === undefined || identity === (await source.identify())) return;
  const { collection } = source;
  const fault = `${printable(collection)} was dropped, renamed or replaced while it was being read, so the rows may be incomplete.`;
  throw new ConnectionError(({ isRetried }) => (isRetried ? fault : `${fault} Run the job again.`), {
    reason: 'sourceReplaced',
    facts: { collection },
  });
}

/** `own` is the reader's query, without any window. With it, a writer can read some rows again. */
export function frameOf<Row>(scan: Scan, schema: Schema<Row>, options: ReadOptionRules, own?: Query): DataFrame<Row> {
  const reread = ({ filter, onDropped }: Lookup): FrameSource<Row> => {
    const hint = scan.source.identity?.startsWith('collection') ? hintForIds(own!) : undefined;
    const query = { ...own, filter: allOf(own!.filter, filter), hint };
    const few = {
      source: scan.source,
      query,
      window: {},
      straysLeftOut: 0,
      isPartition: true,
      isLookUp: hint !== undefined,
      onDropped,
    };
    // These are decoded as the frame's rows are, and the frame's own read answers for the schema.
    const watch = options.watch && {};
    return frameSourceOf(few, schema, { ...options, watch, onProgress: undefined, onMalformed: undefined });
  };
  const keepsIds = own && (own.stages ?? []).every((stage) => keepsId(stage) || stageName(stage) === '$sort');
  return new DataFrame({ ...frameSourceOf(scan, schema, options), reread: keepsIds ? reread : undefined });
}

function frameSourceOf<Row>(scan: Scan, schema: Schema<Row>, options: ReadOptionRules): FrameSource<Row> {
  const { source, window, claim, watch = options.watch } = scan;
  const stats = { ...newStats(), strays: scan.straysLeftOut };
  const origin = scopes.getStore();
  const seen: Provenance['seen'] = { idWasObjectId: false };
  const shaping = options.mask && [{ mask: options.mask }];
  const provenance = { source, query: scan.query, schema, steps: [], shaping, delivery: claim?.delivery, seen };
  const readsIdAsText = schema.fields.some(({ name, type }) => name === '_id' && type.shape.kind === 'string');

  const changes = scan.changes && FrameChanges.of(scan.changes, schema);
  const malformed = new MalformedReporter(source, options, stats, scan.onDropped);

  async function* read(purpose: ReadPurpose): AsyncGenerator<RecordBatch<Row>> {
    const { masks = [] } = purpose;
    const masked = masks.reduce<Schema>((before, mask) => mask.schemaOf(before), schema) as Schema<Row>;
    const decoder = new BatchDecoder(
      masked,
      source.collection,
      options.mode,
      options.unknownFields,
      watch !== undefined,
    );
    const emptyFields = new EmptyFields(masked);
    const warnOfEmptyFields = async (): Promise<unknown> =>
      isFirstTime(options, 'empty fields') && emptyFields.warn(source, scan.query!);
    try {
      for await (const batch of batches(decoder, purpose)) {
        emptyFields.note(batch.vector);
        yield batch;
      }
      if (stats.bytes > 0) await warnOfEmptyFields();
    } catch (error) {
      if (error instanceof SchemaMismatchError && error.found === MISSING) await warnOfEmptyFields();
      throw error;
    } finally {
      const hasFailedOnUnknown = options.unknownFields === 'error' && decoder.unknown.documents > 0;
      if (!hasFailedOnUnknown && !watch?.hasLearned) warnOfOutgrown(source, decoder, watch !== undefined);
    }
  }

  /** Masking comes before decoding, so that a value is in no error, no rescued document and nothing that is learned. */
  function withMasks(stored: RawDocuments, { masks = [] }: ReadPurpose): RawDocuments {
    const { collection } = source;
    return masks.reduce(
      (documents, mask) =>
        changes && !mask.changesId(schema) ? mask.applyKeepingIds(documents, collection) : mask.apply(documents),
      options.mask?.applyKeepingIds(stored, collection) ?? stored,
    );
  }

  /** The watch also sees a batch that fails, since another schema may take it. */
  function decode(decoder: BatchDecoder<Row>, documents: RawDocuments, faults: Fault[]): RecordBatch<Row> {
    let batch: RecordBatch<Row> | undefined;
    try {
      return (batch = decoder.decode(documents, faults));
    } finally {
      if (decoder.misfits.length > 0) {
        const read = { scan, hasGivenRows: stats.rows > 0, losesRows: batch?.numRows !== documents.starts.length };
        watch?.onMisfits?.({ input: documents.input, starts: decoder.misfits }, read);
      }
    }
  }

  async function* batches(decoder: BatchDecoder<Row>, purpose: ReadPurpose): AsyncGenerator<RecordBatch<Row>> {
    claim?.readStarted();
    Object.assign(stats, newStats(), { strays: scan.straysLeftOut });
    const [{ queries, estimatedTotal }, identity] = await Promise.all([
      prepare(scan, schema, options, purpose),
      source.identity ?? source.identify(),
    ]);
    const tally = scan.changes?.startTally();
    seen.rescued = decoder.rescued;
    for await (const documents of documentsOf(source, queries, options, scan.changes?.facts.scan)) {
      const faults: Fault[] = [];
      const masked = withMasks(documents, purpose);
      const batch = decode(decoder, masked, faults);
      tally?.note(documents);
      scan.onBatch?.(batch, documents);
      if (schema.models.transform) changes?.checkTransformed(documents, batch);
      seen.idWasObjectId ||= readsIdAsText && documents.input.field(documents.starts[0], '_id')?.tag === Tag.ObjectId;
      stats.rows += batch.numRows;
      stats.bytes += documents.bytes;
      stats.unknown = decoder.unknown.documents;
      stats.rescued = decoder.rescued.documents;
      await scan.beforeBatch?.();
      await malformed.report(masked.input, faults);
      await options.onProgress?.({ ...stats, estimatedTotal });
      if (batch.numRows > 0) yield batch;
    }
    const isMissing = identity === undefined && stats.bytes === 0;
    if (isMissing && isFirstTime(source, 'missing')) await warnIfMissing(source);
    if (!isMissing && queries.length > 0) await checkStillSame(source, identity);
    await watch?.beforeEnd?.();
    // Only now is a missing document known to be a delete, and not the effect of a drop.
    tally?.finish();
    if (!purpose.isLook) claim?.readFinished();
  }

  claim?.frameMade();
  return {
    schema,
    window,
    stats,
    origin,
    provenance,
    changes,
    leniency: malformed,
    takesMasks: !schema.models.exist,
    read: (purpose) => streamAsActivity(`a read of ${source.collection}`, origin, read(purpose)),
  };
}

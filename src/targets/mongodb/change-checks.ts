import { isDeepStrictEqual } from 'node:util';
import type { Document } from 'mongodb';
import type { RecordBatch } from '../../batch/record-batch.js';
import { idOf } from '../../bson/documents.js';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import type { Schema } from '../../schema/schema.js';
import { printable, show } from '../../support/text.js';
import { cannotFollow } from '../change-rules.js';
import type { Changes, SourceFacts } from '../destination.js';
import { isSameCollection, readerOf } from '../driver/origin.js';
import { mayHoldText } from '../id-types.js';
import { DELETED_AT } from '../options.js';
import { storedNames } from './matching.js';
import type { WriteSettings } from './options.js';
import { rescuedDocuments } from './originals.js';

/** Whether `fine` tells apart all texts that `coarse` does. Undefined is the binary comparison, which is the finest. */
function holdsApart(fine: Document | undefined, coarse: Document | undefined): boolean {
  if (!fine || !coarse) return !fine;
  const rulesOf = (collation: Document): Document => ({ ...collation, strength: 0, version: '' });
  return fine.strength >= coarse.strength && isDeepStrictEqual(rulesOf(fine), rulesOf(coarse));
}

/** Throws for a collection that cannot be kept equal to the source by windows of changes. */
export async function checkFollower(
  target: Source,
  existing: CollectionInfo | undefined,
  schema: Schema,
  { onDelete }: WriteSettings,
  source: SourceFacts | undefined,
): Promise<void> {
  if (!existing) return;
  const refusal = (fault: string): Error => cannotFollow(target.collection, fault);
  const { type, options } = existing;
  if (type === 'timeseries')
    throw refusal('it is a time series, which cannot replace a row by its _id. Write to a plain collection');
  if (options?.capped)
    throw refusal(
      'it is capped, and so drops rows that the source still has. Write to a collection that is not capped',
    );
  if (!source) return;
  if (await isSameCollection(readerOf(source)!.from.source, target, existing)) {
    throw refusal(
      "it is the reader's own source, so each write would make another change, without end. Check the writer's connection and target",
    );
  }
  if (!options || !mayHoldText(schema, ['_id'])) return;
  const remedy = `Create it ${source.collation ? "with the source's collation" : 'without a collation'}`;
  if (!holdsApart(options.collation, source.collation))
    throw refusal(`its collation holds ids equal that the source holds apart, so rows would merge. ${remedy}`);
  if (onDelete !== 'delete' && !holdsApart(source.collation, options.collation)) {
    throw refusal(
      `the source's collation holds ids equal that it holds apart, so under onDelete "${onDelete}" an id that returns in another spelling would get a second row. ${remedy}, or write with onDelete "delete"`,
    );
  }
}

/** Passes the batches on, and checks their rescued documents, which may bring fields that the schema lacks. */
export async function* checkOriginals(
  batches: AsyncIterable<RecordBatch> | readonly RecordBatch[],
  { schema, logOnce }: Changes,
  { operationType, onDelete }: WriteSettings,
  target: string,
): AsyncGenerator<RecordBatch> {
  if (schema.rescuedColumn < 0 || (operationType !== 'update' && onDelete !== 'mark')) return yield* batches;
  const known = new Set(storedNames(schema));
  for await (const batch of batches) {
    const { input, starts } = rescuedDocuments(batch);
    const marked = onDelete === 'mark' ? starts.find((start) => input.field(start, DELETED_AT)) : undefined;
    if (marked !== undefined) {
      throw cannotFollow(
        target,
        `onDelete "mark" sets ${DELETED_AT}, and the rescued document with _id ${show(idOf(input, marked))} has a field of that name. End the pipeline with { $unset: '${DELETED_AT}' }, or choose another onDelete`,
      );
    }
    const hasOtherFields = (start: number): boolean =>
      input.elements(start).some((field) => !known.has(input.name(field)));
    if (operationType === 'update' && starts.some(hasOtherFields)) {
      logOnce.warn(
        `${printable(target)}: rescued documents bring top-level fields that the schema lacks. Under operationType "update" those stay when the source removes them, since they look like the target's own. Add them to the schema, or write with "replace".`,
        'rescuedFieldsStay',
        { target },
      );
    }
    yield batch;
  }
}

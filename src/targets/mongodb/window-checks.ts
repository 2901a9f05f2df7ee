import { isDeepStrictEqual } from 'node:util';
import type { Document } from 'mongodb';
import type { CollectionInfo } from '../../mongodb/catalog.js';
import type { Source } from '../../mongodb/source.js';
import type { Schema } from '../../schema/schema.js';
import { cannotFollow } from '../change-write.js';
import { isSameCollection } from '../origin.js';
import { mayHoldText } from '../id-risks.js';
import type { WriteSettings } from './options.js';

interface Followed {
  readonly source: Source;
  readonly collation: Document | undefined;
}

/** Whether `fine` holds apart all texts that `coarse` does. No collation holds all apart. */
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
  followed: Followed | undefined,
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
  if (!followed) return;
  if (await isSameCollection(followed.source, target, existing)) {
    throw refusal(
      "it is the frame's own source, so each write would make another change, without end. Check the writer's connection and target",
    );
  }
  if (!options || !mayHoldText(schema, ['_id'])) return;
  const remedy = `Create it ${followed.collation ? "with the source's collation" : 'without a collation'}`;
  if (!holdsApart(options.collation, followed.collation))
    throw refusal(`its collation holds ids equal that the source holds apart, so rows would merge. ${remedy}`);
  if (onDelete !== 'delete' && !holdsApart(followed.collation, options.collation)) {
    throw refusal(
      `the source's collation holds ids equal that it holds apart, so under onDelete "${onDelete}" an id that returns in another spelling would get a second row. ${remedy}, or write with onDelete "delete"`,
    );
  }
}

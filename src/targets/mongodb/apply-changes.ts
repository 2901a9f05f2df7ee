import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import type { RawDocuments } from '../../bson/documents.js';
import type { IdKey } from '../../bson/ids.js';
import type { Changes } from '../destination.js';
import { mayHoldText } from '../id-types.js';
import type { WriteResult } from '../options.js';
import { checkOriginals } from './change-checks.js';
import { mirroringFor } from './matching.js';
import { watchMerges } from './merge-watch.js';
import { removalsOf } from './removals.js';
import { tunerFor, type RequestTuner } from './request-tuner.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import type { WriteRun } from './write-run.js';
import type { WriteSession } from './write-session.js';
import { mayHoldTimestamps } from './zero-timestamps.js';

/** Applies the deletes and the upserts of one window. */
export async function applyChanges(session: WriteSession, changes: Changes): Promise<WriteResult> {
  const { stored, options, existing } = session;
  const { schema, mayDelete } = changes;
  await session.createIfCollated(schema, changes.source?.collation);
  const sharding = await session.sharding();
  const isCollated = mayHoldText(schema, ['_id']) && existing?.options?.collation !== undefined;
  const matching = mirroringFor(schema, options);
  const tuner = mayDelete || isCollated ? undefined : tunerFor(schema, matching, options);
  const encode = (
    batches: AsyncIterable<RecordBatch> | readonly RecordBatch[],
    sizer?: RequestTuner,
  ): AsyncIterable<RawDocuments> =>
    requestsOf(checkOriginals(batches, changes, options, stored.collection), { ...options, keepsNullId: true }, sizer);
  const remove = (ids: IdKey[]): Promise<void> =>
    run.remove(removalsOf(ids, options.onDelete === 'mark', sharding && stored));
  const run: WriteRun = session.openRun({
    matching,
    tuner,
    signal: options.signal,
    onProgress: options.onProgress,
    router: await ShardRouter.of(stored, sharding, matching),
    expectsMatches: mayDelete && existing !== undefined,
    respellsIds: isCollated,
    rereading: changes.reread && { reread: changes.reread, encode, remove },
    lacksTimestamps: !mayHoldTimestamps(schema, options),
    afterRequest: watchMerges(stored.collection, changes, matching, false),
  });
  if (changes.deletes && existing) await remove(idKeysOf(changes.deletes));
  await run.write(encode(changes.batches, tuner));
  const late = await changes.lateDeletes?.();
  if (late && existing) await remove(idKeysOf(late));
  return run.result;
}

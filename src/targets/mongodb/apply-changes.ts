import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import type { Changes } from '../destination.js';
import { mayHoldText } from '../id-types.js';
import type { WriteResult } from '../options.js';
import { checkOriginals } from './change-checks.js';
import { mirroringFor } from './matching.js';
import { watchMerges } from './merge-watch.js';
import { removalsOf } from './removals.js';
import { tunerFor } from './request-tuner.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import type { WriteSession } from './write-session.js';

/** Applies the deletes and the upserts of one window. */
export async function applyChanges(session: WriteSession, changes: Changes): Promise<WriteResult> {
  const { stored, options, existing } = session;
  const { schema, mayDelete } = changes;
  await session.createIfCollated(schema, changes.source?.collation);
  const sharding = await session.sharding();
  const isCollated = mayHoldText(schema, ['_id']) && existing?.options?.collation !== undefined;
  const matching = mirroringFor(schema, options);
  const tuner = mayDelete || isCollated ? undefined : tunerFor(schema, matching, options);
  const run = session.openRun({
    matching,
    tuner,
    signal: options.signal,
    onProgress: options.onProgress,
    router: await ShardRouter.of(stored, sharding, matching),
    expectsMatches: mayDelete && existing !== undefined,
    respellsIds: isCollated,
    afterRequest: watchMerges(stored.collection, changes, matching, false),
  });
  const remove = async (ids: RecordBatch | undefined): Promise<void> => {
    if (ids && existing) await run.remove(removalsOf(idKeysOf(ids), options.onDelete === 'mark', sharding && stored));
  };
  await remove(changes.deletes);
  await run.write(
    requestsOf(checkOriginals(changes, options, stored.collection), { ...options, keepsNullId: true }, tuner),
  );
  await remove(await changes.lateDeletes?.());
  return run.result;
}

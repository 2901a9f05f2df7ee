import { isDeepStrictEqual } from 'node:util';
import type { Load } from '../destination.js';
import { hasStoredIds } from '../driver/id-risks.js';
import { isReadFrom, readerOf } from '../driver/origin.js';
import { overwrites } from '../if-exists.js';
import type { WriteResult } from '../options.js';
import type { Rereading } from './blocked-rows.js';
import { matchingFor } from './matching.js';
import { watchMerges } from './merge-watch.js';
import { Overwrite } from './overwrite.js';
import { choosesFields, OwnSourceGuard } from './own-source.js';
import { hasNoOrder, tunerFor } from './request-tuner.js';
import { requestsOf } from './requests.js';
import { ShardRouter } from './shard-router.js';
import type { WriteSession } from './write-session.js';
import { mayHoldTimestamps } from './zero-timestamps.js';

/** Appends the batches to the collection, or overwrites it with them. */
export async function load(session: WriteSession, write: Load): Promise<WriteResult> {
  const { stored, options, existing } = session;
  const { signal, onProgress } = options;
  const { schema } = write;
  const origin = await readerOf(write.source)?.origin?.();
  const matching = matchingFor(schema, options, existing);
  const tuner = origin && hasNoOrder(origin) ? tunerFor(schema, matching, options) : undefined;
  const keepsNullId = origin !== undefined && hasStoredIds(origin);
  const requests = requestsOf(write.batches, { ...options, keepsNullId }, tuner);
  const collation = existing?.options?.collation;
  // Another collation than the source's may hold two ids equal that the source holds apart.
  const mayFold = collation !== undefined && !isDeepStrictEqual(collation, origin?.named?.options?.collation);
  const afterRequest = origin && matching && watchMerges(stored.collection, write, matching, mayFold);
  const isOwnSource = origin && existing && (await isReadFrom(origin, stored, existing));
  const encode: Rereading['encode'] = (rows) => requestsOf(rows, { ...options, keepsNullId });
  // A row that has been written onto its own source would go through the frame's steps twice.
  const rereading = write.reread && !isOwnSource ? { reread: write.reread, encode } : undefined;
  const lacksTimestamps = !mayHoldTimestamps(schema, options);
  const plan = { matching, tuner, signal, onProgress, afterRequest, rereading, lacksTimestamps };
  if (overwrites(options.ifExists)) {
    // No row has a match in an empty collection, so without upserts all would be skipped.
    const upserting = { ...plan, matching: matching && { ...matching, upsert: true } };
    return new Overwrite(session, !lacksTimestamps).run((staging) =>
      session.openRun(upserting, staging).write(requests),
    );
  }
  const router = matching && (await ShardRouter.of(stored, await session.sharding(), matching));
  const mayHarm = isOwnSource && !choosesFields(origin);
  const checked = mayHarm ? new OwnSourceGuard(origin, stored, options).check(requests, matching) : requests;
  return session.openRun({ ...plan, router }).write(checked);
}

import { LOSSES } from '../src/changes/target-loss.js';
import type { Log } from '../src/support/logger.js';
import type { MarkLease } from '../strategies/changes/lease.js';
import { withOldValues } from './old-values.js';
import type { JobResyncOptions } from './options.js';
import { byOwner } from './owner-requests.js';
import type { StreamVerdict } from './results.js';
import { resyncOther } from './resync.js';
import { copyStream } from './run-stream.js';
import { SharedTargets } from './shared-target.js';
import { versionOf, withUpkeep, type Post } from './upkeep.js';
import { uncompared, verdictOf, type Finding } from './verify-stream.js';

/** Makes a stream's target equal to its source: through its follower if one runs, and else here. */
export async function resyncStream(
  post: Post & { readonly signal: AbortSignal },
  { deleteExtra, onProgress }: JobResyncOptions,
  log: Log,
): Promise<StreamVerdict> {
  const { stream, streams, handle, signal } = post;
  const terms = { shared: new SharedTargets(streams), deleteExtra, onProgress, signal };
  const run = (): Promise<unknown> => copyStream(stream, handle, { signal });
  const resyncHere = async (lease: MarkLease): Promise<Finding> => {
    if (stream.kind !== 'changes') return resyncOther(stream, run, terms);
    const lost = uncompared('failed', 'The target or the source was lost during the resync. Run it again.');
    let result = lost;
    await withUpkeep(post, run, { lease, terms, onEnd: (finding) => (result = finding) });
    const { suspect } = await stream.record.read();
    return suspect && LOSSES.includes(suspect.reason) ? lost : result;
  };
  const task = { task: 'resync', options: { deleteExtra, version: versionOf(stream) } };
  const verdict = await verdictOf(stream, () => byOwner(stream, task, { log, signal }, resyncHere), signal);
  return verdict.state === 'failed' ? withOldValues(stream, verdict) : verdict;
}

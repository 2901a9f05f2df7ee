import { ConfigError, WriteError } from '../src/support/errors.js';
import type { Log } from '../src/support/logger.js';
import { quote } from '../src/support/text.js';
import type { CompactOptions, CompactResult } from '../src/targets/compactor.js';
import type { Target } from '../src/targets/target.js';
import { byOwner } from './owner-requests.js';
import type { StreamCompaction } from './results.js';
import { outcomeOf } from './run-stream.js';
import type { Stream } from './stream.js';
import { versionOf } from './upkeep.js';

/** The streams that write tables of files. Any other is passed over, unless it was asked for by name. */
export function compactableOf(streams: readonly Stream[], areNamed: boolean): Stream[] {
  const chosen = streams.filter((stream) => stream.open().target.compactor);
  const refused = areNamed ? streams.find((stream) => !chosen.includes(stream)) : undefined;
  if (chosen.length > 0 && !refused) return chosen;
  const fault = refused ? `The stream ${quote(refused.name)} writes no` : 'No stream of this job writes a';
  throw new ConfigError(`${fault} table that can be compacted or purged. That takes a writer with format: delta.`, {
    reason: 'cannotCompact',
    facts: { stream: refused?.name },
  });
}

/** Why a document that the source has lost may still be a row, which no purge erases. */
async function whyRowsStay(stream: Stream, target: Target): Promise<string | undefined> {
  const { failure, suspect } = await stream.record.read();
  if (failure ?? suspect) return `it ${failure ? 'has failed' : 'is suspect'}. See tidemark status, and purge again`;
  if (target.isOverwrite) return undefined;
  if (stream.kind !== 'changes') return 'it follows no deletes. Run verify --repair --delete-extra before a purge';
  const { onDelete } = target.comparer!({ followsChanges: true, collation: undefined, signal: undefined });
  return onDelete === 'delete'
    ? undefined
    : `onDelete is "${onDelete}". To erase them, remove the table's folder and resync`;
}

/** Compacts a stream's table: through its follower if one runs, and else here. */
export function compactStream(
  stream: Stream,
  { purge, signal }: CompactOptions & { readonly signal: AbortSignal },
  log: Log,
): Promise<StreamCompaction> {
  const compact = async (): Promise<CompactResult> => {
    const { target } = stream.open({ signal });
    const task = { task: 'compact', options: { purge, version: versionOf(stream) } };
    const answer = await byOwner<CompactResult | { problem: string }>(stream, task, { log, signal }, () =>
      target.compactor!.compact({ purge, signal }, log),
    );
    if ('problem' in answer)
      throw new WriteError(answer.problem, { reason: 'compactionFailed', target: target.name, written: 0 });
    const cause = purge && (await whyRowsStay(stream, target));
    if (cause) {
      const message = `The table of the stream ${quote(stream.name)} may still have the rows of deleted documents, because ${cause}.`;
      log.warn(message, 'deletedRowsKept', { stream: stream.name });
    }
    return answer;
  };
  return outcomeOf(stream, compact, signal);
}

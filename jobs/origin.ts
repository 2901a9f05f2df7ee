import type { HWMStore } from '../hwm-store/store.js';
import type { RecordFields, StreamRecord } from '../hwm-store/stream-record.js';
import { changesSince } from '../src/changes/changes-since.js';
import { HistoryLost } from '../src/changes/history-lost.js';
import { SourceHistory } from '../src/changes/source-history.js';
import { inspectSource } from '../src/changes/source-info.js';
import type { HWM } from '../src/hwm/hwm.js';
import type { Source } from '../src/mongodb/source.js';
import { HWMError } from '../src/support/errors.js';
import { printable, quote } from '../src/support/text.js';
import { resyncCall } from '../src/support/wording.js';
import { collectionsOf } from '../src/targets/driver/origin.js';
import { changeMarkOf } from '../strategies/changes/stored-position.js';
import type { SourceNews } from '../strategies/changes/upkeep.js';
import { Witnesses } from '../strategies/changes/witnesses.js';

/** Why a target may hold the last copy of some rows. Each text finishes "because …". */
const HAZARDS: Readonly<Record<string, string>> = {
  dropped: 'its source was dropped',
  renamed: 'its source was renamed',
  replaced: 'its source was replaced',
  restored: 'its source was restored',
  queryChanged: 'its where or pipeline was edited',
  mostRowsGone: "over half of the target's rows would go",
  rowsUnknown: "it is not known how many of the folder's rows would go",
};

/** A stream's mark and source, and where they are kept. */
export interface Lineage {
  readonly store: HWMStore;
  readonly record: StreamRecord;
  readonly request: { readonly name: string; readonly source: Source; readonly queryHash: string };
}

export function refusal(mark: string, hazard: string, owner: 'mark' | 'stream' = 'mark'): HWMError {
  return new HWMError(
    (audience) =>
      `The target of the ${owner} ${quote(mark)} is not made equal to its source by itself, because ${HAZARDS[hazard] ?? printable(hazard)}. It may have the only copy of some rows. Save those that you need, and then run ${resyncCall(audience, mark)}.`,
    { reason: 'resyncRefused', facts: { mark, cause: hazard } },
  );
}

/** Remembers what the target was filled from, which the next mark forgets. Gives the hazard, if that has changed. */
export async function noteOrigin({ record, request }: Lineage, news: SourceNews): Promise<string | undefined> {
  const { saved, identity, loss } = news;
  const savedSource = saved?.kind === 'changes' ? changeMarkOf(saved).identity : undefined;
  let hazard: string | undefined;
  await record.update(({ origin }): RecordFields => {
    const query = origin?.query ?? saved?.queryHash ?? request.queryHash;
    const source = origin?.source ?? savedSource ?? identity;
    hazard = origin?.hazard ?? (loss === 'oplog' ? undefined : loss);
    if (source !== identity) hazard ??= identity === undefined ? 'dropped' : 'replaced';
    if (query !== request.queryHash) hazard ??= 'queryChanged';
    return { origin: { query, source, documents: origin?.documents, hazard } };
  });
  return hazard;
}

/**
 * Throws before a scheduled overwrite if its source, or the collection beneath a view, was replaced by one with under half
 * of its documents. A replacement alone is usual, as by `$out`.
 */
export async function guardOverwrite(record: StreamRecord, stream: string, source: Source): Promise<void> {
  const { base } = await collectionsOf(source);
  // The write itself refuses a source that is missing. A time series has no identity.
  if (!base?.info?.uuid) return;
  const found = { source: `${base.type} ${base.info.uuid}`, documents: await source.estimatedCount(base.name) };
  const { origin = found } = await record.read();
  if (origin.source !== found.source && 2 * found.documents < (origin.documents ?? 0))
    throw refusal(stream, 'replaced', 'stream');
  await record.update(() => ({ origin: found }));
}

/** As a runner would find it, before it resumes. */
async function lossSince(saved: HWM, { store, request: { source } }: Lineage): Promise<SourceNews['loss']> {
  const mark = changeMarkOf(saved);
  if (mark.identity === undefined) return undefined;
  try {
    const witnesses = await Witnesses.of(store, saved);
    await new SourceHistory(source, witnesses).check(mark.identity, await inspectSource(source));
    const changes = changesSince(source, mark);
    await changes.next();
    await changes.return(undefined);
    return undefined;
  } catch (error) {
    if (!(error instanceof HistoryLost)) throw error;
    return error.facts.cause;
  }
}

/** Looks at the source, and notes what has become of it. */
export async function hazardOf(lineage: Lineage): Promise<string | undefined> {
  const { name, source } = lineage.request;
  const saved = await lineage.store.get(name);
  const loss = saved?.kind === 'changes' ? await lossSince(saved, lineage) : undefined;
  return noteOrigin(lineage, { saved, identity: await source.identify(), loss });
}

/**
 * Throws unless a job may change this target by itself. `share` is that of its rows that would go. Too large a one is
 * remembered, so that a stream which is tried again does not compare all rows each time.
 */
export async function guardLastCopy(lineage: Lineage, share: number = 0): Promise<void> {
  const { record, request } = lineage;
  const hazard = await hazardOf(lineage);
  if (hazard !== undefined) throw refusal(request.name, hazard);
  if (share <= 0.5) return;
  await record.update(({ origin }) => ({ origin: origin && { ...origin, hazard: 'mostRowsGone' } }));
  throw refusal(request.name, 'mostRowsGone');
}

import type { RecordFields } from '../hwm-store/stream-record.js';
import type { IdKey } from '../src/bson/ids.js';
import { noteFor } from '../src/changes/target-tracker.js';
import { ConfigError } from '../src/support/errors.js';
import { printable, quote } from '../src/support/text.js';
import { JOB, resyncCall } from '../src/support/wording.js';
import type { Target } from '../src/targets/target.js';
import { refuseMissingSource, refuseReshaped } from '../src/verify/refusals.js';
import type { MarkOwner } from '../strategies/changes/mark-owner.js';
import { clearOldValues, noteRules } from './old-values.js';
import type { JobResyncOptions } from './options.js';
import { guardLastCopy, refusal } from './origin.js';
import type { SharedTargets } from './shared-target.js';
import type { Stream } from './stream.js';
import { findingOf, noteFinding, sourceOf, suspicion, uncompared, type Finding } from './verify-stream.js';

export const UNFINISHED = 'resyncUnfinished';
const EXTRA_KEPT =
  'The extra rows stay, since they may be an archive: of deleted documents or, without an _id, of earlier versions. To delete them, resync with --delete-extra.';

export interface ResyncTerms extends Pick<JobResyncOptions, 'deleteExtra' | 'onProgress' | 'signal'> {
  readonly shared: SharedTargets;
  /** Set unless a person has asked for it. */
  readonly isAutomatic?: boolean;
}

/** Comes before the first write, so that a resync which is killed is known to be owed. */
async function noteBegun({ record, name }: Stream): Promise<void> {
  const message = `A resync has begun, and not ended. If none is running, run ${resyncCall(JOB, name)}.`;
  const suspect = suspicion(UNFINISHED, message);
  await record.update(() => ({ suspect, resync: undefined, sample: undefined }));
}

/** A loss that was found meanwhile stays. */
function ended({ suspect }: RecordFields): RecordFields {
  return { resync: undefined, failure: undefined, suspect: suspect?.reason === UNFINISHED ? undefined : suspect };
}

function writtenAnew({ name }: Target, keepsEarlier: boolean): Finding {
  const kept = ' It is shared with another stream, so its earlier files stay.';
  return { ...uncompared('equal', null), notes: [`${printable(name)} was written anew.${keepsEarlier ? kept : ''}`] };
}

/** About how many a collection has, from the server's statistics. */
/** A folder's rows cannot be counted, so the source's count at the last window stands for them. */
async function shareGoneFromFolder({ record, request }: MarkOwner): Promise<number> {
  const { documents } = (await record.read()).origin ?? {};
  if (documents === undefined) throw refusal(request.name, 'rowsUnknown');
  return documents === 0 ? 0 : 1 - (await request.source.estimatedCount()) / documents;
}

/**
 * Makes the target of a change stream equal to its source, and moves the mark to where the source was before that. Later
 * changes are delivered as usual, so no row needs a verdict. A folder or an empty target gets a first copy instead, which
 * the runner makes: then this gives undefined, and `finishCopy` follows.
 */
export async function resyncChanges(
  stream: Stream,
  owner: MarkOwner,
  terms: ResyncTerms,
): Promise<Finding | undefined> {
  const { record, request, signal } = owner;
  const { source, name: mark, queryHash } = request;
  const { isAutomatic, shared } = terms;
  const { target, transform } = stream.open({ signal });
  if (isAutomatic) await guardLastCopy(owner);
  const position = await owner.takePosition();
  refuseMissingSource({ exists: position.identity !== undefined, source }, target);
  const facts = await target.describe(undefined);
  // Rules that have been removed are the job's own reshaping.
  if (!transform && !(await record.read()).rules) refuseReshaped(mark, facts, position.targets);
  await noteRules(stream);
  const origin = { query: queryHash, source: position.identity };
  const hasRows = facts.identity !== undefined && (await facts.hasRows());

  if (!target.comparer || !hasRows) {
    const removes = !target.comparer && facts.identity !== undefined && (await shared.partnersOf(stream)).length === 0;
    if (isAutomatic) await guardLastCopy(owner, removes ? await shareGoneFromFolder(owner) : 0);
    await noteBegun(stream);
    const earlier = removes ? await target.rewriter!.endVersion(source.connection.logger) : undefined;
    await position.saveCopy(noteFor(facts, false));
    // Only now: with the old mark, the next runner would take the copy for complete.
    await record.update(() => ({ origin, resync: { earlier }, rescued: undefined }));
    return undefined;
  }

  await stream.learnFromSource(signal);
  let sampleIds: readonly IdKey[] = [];
  const finding = await findingOf(stream, shared, {
    ...terms,
    signal,
    repair: true,
    isAutomatic: false,
    soleWriter: { confirm: owner.confirm },
    onSound: (keys) => (sampleIds = keys),
    beforeRepair: async (share) => {
      if (isAutomatic) await guardLastCopy(owner, share);
      await noteBegun(stream);
    },
  });
  // A pass that found nothing to repair has not been guarded at its end, and is about to replace the witnesses.
  if (isAutomatic) await guardLastCopy(owner);
  // The target as it was before, so that the next window tells if it has been emptied or replaced meanwhile.
  await position.saveEqual(noteFor(facts, sampleIds.length > 0 || (await facts.hasRows())), sampleIds);
  await noteResynced(stream, finding, origin);
  return clearOldValues(stream, finding, { ...terms, signal, soleWriter: { confirm: owner.confirm } });
}

function noteResynced(stream: Stream, finding: Finding, origin: RecordFields['origin']): Promise<void> {
  return noteFinding(
    stream,
    finding,
    {},
    { origin, resync: undefined, failure: undefined, suspect: undefined, sample: undefined },
  );
}

/** Ends a resync that has gone on as a first copy, once that is complete. It may be repeated after a kill. */
export async function finishCopy(stream: Stream, owner: MarkOwner, shared: SharedTargets): Promise<Finding> {
  const { record, request, signal } = owner;
  const { target } = stream.open({ signal });
  const { resync, origin } = await record.read();
  if (!resync) return uncompared('failed', 'The target or the source was lost during the resync. Run it again.');
  if (resync.earlier) {
    if (origin?.hazard !== undefined) throw refusal(request.name, origin.hazard);
    await owner.confirm();
    await target.rewriter!.remove(resync.earlier, request.source.connection.logger);
  }
  await record.update(ended);
  const finding = writtenAnew(target, !target.comparer && (await shared.partnersOf(stream)).length > 0);
  return clearOldValues(stream, finding, { shared, signal, soleWriter: { confirm: owner.confirm } });
}

/** Resyncs a stream that follows no changes. `run` runs it once. */
export async function resyncOther(stream: Stream, run: () => Promise<unknown>, terms: ResyncTerms): Promise<Finding> {
  const { mark, store, record } = stream;
  const { shared, signal, deleteExtra } = terms;
  const { target, reading } = stream.open({ signal });
  const source = sourceOf(reading);
  const identity = await source.identify();
  refuseMissingSource({ exists: identity !== undefined, source }, target);
  await noteRules(stream);
  if (target.comparer) {
    // A row that a repair wrote ahead of the mark would come twice.
    if (mark !== undefined) await run();
    await stream.learnFromSource(signal);
    const soleWriter = mark === undefined ? {} : undefined;
    const beforeRepair = (): Promise<void> => noteBegun(stream);
    const finding = await findingOf(stream, shared, { ...terms, repair: true, soleWriter, beforeRepair });
    const origin = reading.mark && mark !== undefined ? { query: reading.mark.queryHash, source: identity } : undefined;
    await noteResynced(stream, finding, origin);
    const keepsExtra = finding.extra! > 0 && !deleteExtra && (await shared.partnersOf(stream)).length === 0;
    return clearOldValues(stream, keepsExtra ? { ...finding, notes: [...finding.notes, EXTRA_KEPT] } : finding, terms);
  }

  const log = source.connection.logger;
  const earlier = await target.rewriter!.listFiles(log);
  const [partner] = await shared.partnersOf(stream);
  const fault = partner
    ? `the stream ${quote(partner.name)} writes there too. Give each a folder of its own`
    : !deleteExtra && 'its files may be an archive of deleted documents. To replace them, add --delete-extra';
  if (earlier.files.length > 0 && fault) {
    const facts = { target: target.name };
    throw new ConfigError(`${printable(target.name)} is not written anew, because ${fault}.`, {
      reason: 'cannotRewrite',
      facts,
    });
  }
  await noteBegun(stream);
  if (mark !== undefined) await store.reset(mark);
  await record.update(() => ({ rescued: undefined }));
  await run();
  refuseMissingSource({ exists: (await source.identify()) === identity, source }, target);
  await target.rewriter!.remove(earlier, log);
  await record.update((fields) => ({ ...ended(fields), ...(mark === undefined && { origin: undefined }) }));
  return clearOldValues(stream, writtenAnew(target, false), terms);
}

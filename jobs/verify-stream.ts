import type { RecordFields } from '../hwm-store/stream-record.js';
import type { DataFrame } from '../src/batch/data-frame.js';
import type { IdKey } from '../src/bson/ids.js';
import { unstampedSample } from '../src/changes/row-sample.js';
import { inspectSource } from '../src/changes/source-info.js';
import { noteFor } from '../src/changes/target-tracker.js';
import type { Source } from '../src/mongodb/source.js';
import { sourceFor } from '../src/reader/options.js';
import type { Reading } from '../src/reader/reading.js';
import { ConfigError, HWMError, messageFor } from '../src/support/errors.js';
import { plural, printable, quote, suggest } from '../src/support/text.js';
import { JOB, resyncCall } from '../src/support/wording.js';
import type { Comparer, Difference } from '../src/targets/comparison.js';
import { DigestSet } from '../src/targets/digest-set.js';
import type { VerifyResult } from '../src/verify/result.js';
import type { PassListeners } from '../src/verify/row-checker.js';
import { verifyTarget } from '../src/verify/verify.js';
import { failureIn, noteRescued } from './health.js';
import type { JobVerifyOptions } from './options.js';
import { guardLastCopy, refusal, type Lineage } from './origin.js';
import type { StreamVerdict } from './results.js';
import { outcomeOf } from './run-stream.js';
import { withoutDeletes, type SharedTargets } from './shared-target.js';
import type { Stream } from './stream.js';

export type Finding = Omit<StreamVerdict, 'name' | 'ok' | 'kind'>;

/** How a stream is compared and repaired. */
export interface Terms extends JobVerifyOptions, Pick<PassListeners, 'onSound'> {
  /** For a repair that no person has asked for. It never destroys the last copy of a row. */
  readonly isAutomatic?: boolean | undefined;
  /** Has a repair write only the rows that differ. It adds none, and deletes none. */
  readonly rewritesOnly?: boolean;
  /** Set for the holder of the lease, between windows. `confirm` comes before each write. */
  readonly soleWriter?: { confirm?(): Promise<void> } | undefined;
  /** Comes before the first write, with the share of the target's rows that would go. */
  beforeRepair?(share: number): Promise<void>;
}

const ROWS_WRONG = 'rowsWrong';

const NO_COUNTS = { rows: null, missing: null, different: null, extra: null, pending: null, repaired: null };

/** The streams with these names, in the order of the file. A remedy may name a stream by its mark. */
export function streamsNamed(streams: readonly Stream[], wanted: JobVerifyOptions['stream']): readonly Stream[] {
  if (wanted === undefined) return streams;
  const known = streams.map(({ name }) => name);
  const names = [wanted]
    .flat()
    .map((name) => (known.includes(name) ? name : (streams.find(({ mark }) => mark === name)?.name ?? name)));
  const unknown = names.find((name) => !known.includes(name));
  if (unknown !== undefined)
    throw new ConfigError(`The job has no stream ${quote(unknown)}. ${suggest(unknown, known)}`);
  return streams.filter(({ name }) => names.includes(name));
}

/** The source of a reader, for questions outside a read. */
export function sourceOf({ connection, collection, options }: Reading): Source {
  return sourceFor(connection, collection, options, true);
}

/** For a stream that has a mark. */
export function lineageOf(stream: Stream, signal: AbortSignal | undefined): Lineage {
  const { reading } = stream.open({ signal });
  return { store: stream.store, record: stream.record, request: { ...reading.mark!, source: sourceOf(reading) } };
}

export function uncompared(state: Finding['state'], problem: string | null): Finding {
  return { state, ...NO_COUNTS, examples: [], problem, notes: [] };
}

export function suspicion(reason: string, message: string): RecordFields['suspect'] {
  return { reason, message, at: new Date().toISOString() };
}

export async function verdictOf(
  stream: Stream,
  find: () => Promise<Finding>,
  signal?: AbortSignal,
): Promise<StreamVerdict> {
  const outcome = await outcomeOf(stream, async () => ({ finding: await find() }), signal);
  const finding = outcome.ok ? outcome.finding : uncompared('failed', outcome.error.message);
  return { name: stream.name, ok: finding.problem === null, kind: stream.kind, ...finding };
}

/** A loss has disproved the witnesses, so a comparison that may end the doubt has to leave new ones. */
async function samplerFor(stream: Stream, signal: AbortSignal | undefined) {
  const { reading, target } = stream.open({ signal });
  const [{ now }, before] = await Promise.all([inspectSource(sourceOf(reading)), target.describe(undefined)]);
  let keys: readonly IdKey[] = [];
  return {
    onSound: (found: readonly IdKey[]): void => void (keys = found),
    async sample(): Promise<RecordFields['sample']> {
      if (keys.length === 0) return undefined;
      const { key, identity } = noteFor(
        before.identity === undefined ? await target.describe(undefined) : before,
        true,
      );
      return { key, identity, rows: unstampedSample(keys, now.toString()) };
    },
  };
}

export function verifyStream(stream: Stream, shared: SharedTargets, terms: Terms): Promise<StreamVerdict> {
  const { mark, store, record } = stream;
  const find = async (): Promise<Finding> => {
    if (mark === undefined) return findingOf(stream, shared, terms);
    const before = await record.read();
    const sampler = before.suspect && stream.kind === 'changes' ? await samplerFor(stream, terms.signal) : undefined;
    const finding = await findingOf(stream, shared, { ...terms, onSound: sampler?.onSound });
    if (finding.state === 'notCompared') return finding;
    const [hwm, fields] = await Promise.all([store.get(mark), record.read()]);
    const obstacle = !hwm ? 'has no mark' : failureIn(fields, hwm.revision) && 'has failed';
    const { pending, problem } = finding;
    const isStuck = problem === null && pending! > 0 && obstacle;
    const stuck = `${plural(pending!, 'row')} ${pending === 1 ? 'is' : 'are'} pending, and nothing delivers them, since the stream ${obstacle}.`;
    const judged = isStuck ? { ...finding, problem: stuck } : finding;
    // A user who may only read gets a verdict all the same.
    const sample = judged.problem === null ? await sampler?.sample() : undefined;
    if (hwm) await noteFinding(stream, judged, before, sample && { sample }).catch(() => {});
    return judged;
  };
  return verdictOf(stream, find, terms.signal);
}

/** Keeps a verdict for `status`. A clean one ends the doubts that the record had `before` the comparison, and no later ones. `reset` is applied first, in the same step. */
export function noteFinding(
  { name, kind, record }: Stream,
  finding: Finding,
  before: RecordFields,
  reset: RecordFields = {},
): Promise<void> {
  const { missing, different, extra, problem } = finding;
  // Without a change stream, extra rows may be an archive.
  const wrong = missing! + different! + (kind === 'changes' ? extra! : 0);
  const found = (hazard: string | undefined): string =>
    `${plural(wrong, 'row')} ${wrong === 1 ? 'was' : 'were'} found wrong. ${hazard === undefined ? `Run ${resyncCall(JOB, name)}.` : messageFor(refusal(name, hazard), JOB)}`;
  const isClean = wrong === 0 && (problem === null || extra! > 0);
  const change = ({ verified, suspect, origin }: RecordFields): RecordFields => ({
    ...reset,
    verified: { ...verified, at: new Date().toISOString(), wrong },
    ...(wrong > 0 &&
      (!suspect || suspect.reason === ROWS_WRONG) && { suspect: suspicion(ROWS_WRONG, found(origin?.hazard)) }),
    ...(isClean && suspect?.at === before.suspect?.at && { suspect: undefined }),
    // With no row left to lose, the job may mend the target by itself again. The next run notes its origin.
    ...(problem === null &&
      before.origin?.hazard !== undefined &&
      origin?.hazard === before.origin.hazard && { origin: undefined }),
  });
  return record.update((fields) => change({ ...fields, ...reset }));
}

export function findingOf(stream: Stream, shared: SharedTargets, terms: Terms): Promise<Finding> {
  return stream.withSchema(() => compareStream(stream, shared, terms));
}

async function compareStream(stream: Stream, shared: SharedTargets, options: Terms): Promise<Finding> {
  const { signal, deleteExtra, onProgress, soleWriter, isAutomatic, rewritesOnly, beforeRepair } = options;
  const { reader, transform, target } = stream.open({ signal });
  if (!target.comparer) {
    const problem = `${printable(target.name)} is a folder, and only a collection or a table can be compared.`;
    return uncompared('notCompared', problem);
  }
  let passed: DataFrame | undefined;
  let refused: string | undefined;
  const mayRepair = async (share: number): Promise<boolean> => {
    try {
      if (isAutomatic) await guardLastCopy(lineageOf(stream, signal), share);
    } catch (error) {
      if (!(error instanceof HWMError) || error.reason !== 'resyncRefused') throw error;
      refused = messageFor(error, JOB);
      return false;
    }
    await beforeRepair?.(share);
    return true;
  };
  const fenced = (comparer: Comparer): Comparer => ({
    ...comparer,
    async repair(...what) {
      await soleWriter?.confirm?.();
      await comparer.repair(...what);
    },
  });
  const repairs = (kind: Difference['kind'], { appends }: Comparer): boolean => {
    if (rewritesOnly) return kind === 'different' && !appends;
    return !isAutomatic || stream.kind === 'changes' || kind === 'missing' || (kind === 'different' && !appends);
  };
  const compare = (repair: boolean | undefined, shows?: Parameters<typeof withoutDeletes>[1]): Promise<VerifyResult> =>
    verifyTarget(target, {
      reader,
      adapt: (comparer) => fenced(shows ? withoutDeletes(comparer, shows) : comparer),
      store: stream.mark === undefined || soleWriter ? undefined : stream.store,
      transform: transform && ((frame) => transform.apply(frame)),
      repair,
      deleteExtra: repair && deleteExtra,
      signal,
      onProgress: onProgress && ((progress) => onProgress({ stream: stream.name, ...progress })),
      isSoleWriter: soleWriter !== undefined,
      onSound: options.onSound,
      onPassed: (frame) => (passed = frame),
      repairs,
      mayRepair,
    });
  const finding = await compareAmong(shared, stream, target.name, options.repair, compare);
  if (passed && reader.schema.rescuedColumn >= 0)
    await noteRescued(stream, passed.stats.rescued ?? 0, passed.provenance?.seen.rescued?.entries() ?? [], true);
  return refused === undefined ? finding : { ...finding, problem: `${finding.problem} ${refused}` };
}

/** Where other streams write to the target too, a repair deletes nothing. */
async function compareAmong(
  shared: SharedTargets,
  stream: Stream,
  target: string,
  repair: boolean | undefined,
  compare: (repair: boolean | undefined, shows?: Parameters<typeof withoutDeletes>[1]) => Promise<VerifyResult>,
): Promise<Finding> {
  const partners = await shared.partnersOf(stream);
  if (partners.length === 0) return findingFrom(stream, await compare(repair), []);

  const foreignRows = new DigestSet();
  const isNobodys = shared.orphanTestFor(partners);
  let others = 0;
  let orphans = 0;
  const isShown = (key: string, isFullPass: boolean): boolean => {
    const isOrphan = isNobodys?.(key) ?? false;
    if (isFullPass && foreignRows.add(key)) {
      if (isOrphan) orphans++;
      else others++;
    }
    // A repair would keep trying to remove them.
    return isOrphan && !repair;
  };
  let result = await compare(repair, isShown);
  shared.noteForeignRows(stream, foreignRows);
  if (repair && orphans > 0) result = { ...(await compare(false, isNobodys)), repaired: result.repaired };

  const names = partners.map(({ name }) => quote(name)).join(', ');
  const notes = [
    `It shares ${printable(target)} with ${names}, so a repair deletes nothing there.`,
    isNobodys
      ? 'Only a row that none of these streams gives counts as extra.'
      : `${plural(others, 'row')} of the target may be theirs. Those are judged only with the last of these streams, when all are compared in one call.`,
  ];
  return findingFrom(stream, result, [notes.join(' ')], true);
}

function findingFrom(stream: Stream, result: VerifyResult, notes: string[], isShared: boolean = false): Finding {
  const { rows, missing, different, extra, pending, repaired } = result;
  // A row of a view may have no id, and JSON would leave the key out.
  const examples = result.examples.map(({ id = null, kind, paths }) => ({ id, kind, paths }));
  const wrong = missing + different + extra;
  const { kind } = stream;
  if (kind === 'snapshot' && wrong > 0)
    notes.push('It is copied by a snapshot, so this may only mean that the source has moved on since the last run.');
  if (kind === 'field' && extra > 0)
    notes.push('A mark on a field sees no deletes, so the extra rows may be documents that were deleted since.');
  if (isShared && extra > 0) notes.push('Delete the extra rows yourself, or give each stream a target of its own.');
  return {
    state: wrong > 0 ? 'different' : 'equal',
    ...{ rows, missing, different, extra, pending, repaired, examples },
    problem: wrong > 0 ? `${plural(wrong, 'row')} ${wrong === 1 ? 'is' : 'are'} wrong.` : null,
    notes,
  };
}

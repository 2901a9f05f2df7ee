import { Timestamp } from 'mongodb';
import { BatchDecoder } from '../../batch/batch-decoder.js';
import type { DataFrame } from '../../batch/data-frame.js';
import { idKeysOf } from '../../batch/id-keys.js';
import type { RecordBatch } from '../../batch/record-batch.js';
import { documentsWithIds, equalForms, type IdKey } from '../../bson/ids.js';
import { changesSince } from '../../changes/changes-since.js';
import {
  MAX_KEY_BYTES,
  OLD_ROWS,
  packSample,
  unpackSample,
  type RowSample,
  type SampledRow,
} from '../../changes/row-sample.js';
import { HistoryLost } from '../../changes/history-lost.js';
import type { TargetFacts } from '../../changes/target-tracker.js';
import type { WindowFacts } from '../../changes/window.js';
import type { Source } from '../../mongodb/source.js';
import { Schema } from '../../schema/schema.js';
import type { Inspect, Loss, RowStamps } from '../witness.js';

const RECENT_ROWS = 16;
const ROWS_PER_WINDOW = 8;
/** A user may delete some rows by hand. A target counts as emptied when it lacks this share of the old ones. */
const EMPTIED_SHARE = 0.75;

type SampleRows = Pick<RowSample, 'old' | 'recent'>;

const NO_ROWS: SampleRows = { old: [], recent: [] };

/** What a check needs besides its window. */
export interface WitnessCheck {
  readonly target: TargetFacts;
  readonly inspect: Inspect | undefined;
  /** The reader's, with only `_id`. */
  readonly idSchema: Schema;
  /** Set if the target has replaced another: the sample of that one. */
  readonly inherited: string | undefined;
  /** Gives the window's deletes, if the target keeps their rows. */
  readonly keptDeletes?: () => Promise<RecordBatch>;
  /** Whether nothing has been written since the last check. A sound target's witnesses then stay as they are. */
  readonly isIdle?: boolean;
}

/**
 * Asks a target that has just had a window whether it still has the earlier ones, and renews its witnesses. Rows of
 * this window are left out of the question, so the answer is the same if the window has been written before.
 */
export async function checkWitnesses(facts: WindowFacts, check: WitnessCheck): Promise<void> {
  const { target, inspect, idSchema, inherited, keptDeletes, isIdle } = check;
  const { targets, source, times } = facts;
  const unproven = inherited === undefined ? undefined : 'targetReplaced';
  if (!inspect || target.identity === undefined) return unproven && targets.noteLoss(target, unproven);
  const witnesses = targets.witnessesOf(target);
  const stored = unpackSample(inherited ?? witnesses.sample, facts.ids);
  const isUnstamped = stored?.server === undefined;
  const earlier = isUnstamped || stored.readerHash === targets.readerHash ? stored : undefined;
  const { old, recent } = earlier ?? NO_ROWS;
  const decode = (keys: readonly IdKey[]): RecordBatch =>
    new BatchDecoder(idSchema, source.collection, 'dropMalformed').decode(documentsWithIds(keys));
  const picked = targets.takesSample ? pickIds(facts) : [];
  const added = decode(picked).numRows === picked.length ? picked : picked.filter((key) => decode([key]).numRows > 0);
  const keys = [...new Set([...[...old, ...recent].map(({ key }) => key), ...added])];

  const ids = decode(keys);
  const { witness, loss: ownLoss, rows } = await inspect(witnesses.own, ids);
  let loss = unproven ?? ownLoss;
  let sample = unproven ? undefined : earlier;
  if (rows && targets.takesSample && ids.numRows === keys.length) {
    const stamps = new Map(keys.map((key, i) => [key, rows.stamps[i]]));
    const upTo = times?.upTo.toString();
    let verdict: Loss | SampleRows = unproven ?? NO_ROWS;
    if (earlier) {
      // An idle follower knows that no document has changed since, which spares it a long read of the oplog.
      const asked = isUnstamped
        ? { ...earlier, server: rows.server, old: old.map(({ key }) => ({ key, stamp: stamps.get(key) })) }
        : { ...earlier, time: (isIdle && upTo) || earlier.time };
      // A repair may have brought back some rows of a target that was emptied under it, so one that is missing is enough.
      const share = isUnstamped ? 0 : EMPTIED_SHARE;
      verdict = await (unproven
        ? judgeReplacement(asked, stamps, rows, source)
        : judge(asked, stamps, rows, source, share));
    }
    loss = typeof verdict === 'string' ? verdict : ownLoss;
    const kept = loss ? NO_ROWS : (verdict as SampleRows);
    const deleted = new Set(keptDeletes && facts.ids.size > 0 ? equalForms(idKeysOf(await keptDeletes())) : []);
    const forms = deleted.size > 0 ? equalForms(idKeysOf(decode(added))) : [];
    const written = added.map((key, i) => ({
      key,
      stamp: stamps.get(key),
      isDeleted: deleted.has(forms[i]) || undefined,
    }));
    const time = (isIdle ? undefined : upTo) ?? earlier?.time ?? source.seen?.operationTime.toString() ?? '0';
    sample = { readerHash: targets.readerHash, server: rows.server, time, ...extended(kept, written) };
  }
  if (loss) await targets.noteLoss(target, loss);
  targets.setWitnesses(target, {
    own: witness ?? (loss ? undefined : witnesses.own),
    sample: sample && packSample(sample),
  });
}

export function idSchemaOf(df: DataFrame): Schema {
  return new Schema([{ name: '_id', type: df.provenance!.schema.idType! }]);
}

/** Some ids from all over the window, the last among them. */
function pickIds({ ids, targets }: WindowFacts): IdKey[] {
  const all = [...(ids.size > 0 ? ids : targets.copiedIds)];
  const count = Math.min(all.length, ROWS_PER_WINDOW);
  const picked = Array.from({ length: count }, (_, i) => all[Math.ceil(((i + 1) * all.length) / count) - 1]);
  return picked.filter((key) => key.length > 0 && key.length <= MAX_KEY_BYTES);
}

function extended({ old, recent }: SampleRows, written: readonly SampledRow[]): SampleRows {
  const isKept = ({ key }: SampledRow): boolean => !written.some((row) => row.key === key);
  return {
    old: [...old.filter(isKept), ...written.filter(({ stamp, isDeleted }) => stamp !== undefined && !isDeleted)].slice(
      0,
      OLD_ROWS,
    ),
    recent: [...recent.filter(isKept), ...written].slice(-RECENT_ROWS),
  };
}

/** The loss that the stamps prove, or else the rows that can still prove one. */
async function judge(
  { old, recent, server, time }: RowSample,
  stamps: ReadonlyMap<IdKey, string | undefined>,
  rows: RowStamps,
  source: Source,
  emptiedShare: number,
): Promise<Loss | SampleRows> {
  const isMissing = ({ key }: SampledRow): boolean => stamps.get(key) === undefined;
  const holds = ({ key, stamp }: SampledRow): boolean => {
    const now = stamps.get(key);
    return now === undefined || stamp === undefined ? now === stamp : !rows.mayBeOlder(now, stamp);
  };
  // On a server that has kept running, a row that differs has been edited by hand.
  const isOtherServer = rows.server !== server;
  let suspects = isOtherServer ? [...old, ...recent].filter((row) => !holds(row)) : old.filter(isMissing);
  suspects = suspects.filter((row) => !row.isLost && !(row.isDeleted && isMissing(row)));
  if (suspects.some(isMissing) && (await rows.expiresRows?.())) suspects = suspects.filter((row) => !isMissing(row));
  const wrong = await unchangedSince(time, suspects, source);
  if (isOtherServer && wrong.length > 0) return 'targetRestored';

  const lost = old.filter((row) => isMissing(row) && (row.isLost || wrong.includes(row)));
  const present = old.filter((row) => !isMissing(row));
  if (lost.length > 0 && lost.length >= emptiedShare * (lost.length + present.length)) return 'targetEmptied';
  const sound = present.filter((row) => holds(row) && !row.isLost);
  return { old: [...lost.map((row) => ({ ...row, isLost: true as const })), ...sound], recent: recent.filter(holds) };
}

/** As `judge`, for a target that has replaced the sample's, as from a dump. Only a recent row shows that it is not older. */
async function judgeReplacement(
  { old, recent, time }: RowSample,
  stamps: ReadonlyMap<IdKey, string | undefined>,
  rows: RowStamps,
  source: Source,
): Promise<Loss | SampleRows> {
  const agrees = ({ key, stamp }: SampledRow): boolean => {
    const now = stamps.get(key);
    return now === undefined || stamp === undefined ? now === stamp : rows.isEqual(now, stamp);
  };
  const restamped = (some: readonly SampledRow[]): SampledRow[] =>
    some.filter(agrees).map((row) => ({ ...row, stamp: stamps.get(row.key) }));
  const isPurged = ({ key, isDeleted }: SampledRow): boolean => !!isDeleted && stamps.get(key) === undefined;
  const suspects = [...old, ...recent].filter((row) => !agrees(row) && !isPurged(row));
  const hasProof = recent.some(agrees) && [...old, ...recent].some((row) => row.stamp !== undefined && agrees(row));
  if (!hasProof || (await unchangedSince(time, suspects, source)).length > 0) return 'targetReplaced';
  return { old: restamped(old), recent: restamped(recent) };
}

/** A row whose document has changed proves nothing: a repair, or a window that the sample missed, may have written it. */
async function unchangedSince(time: string, rows: SampledRow[], source: Source): Promise<SampledRow[]> {
  if (rows.length === 0) return rows;
  try {
    for await (const keys of changesSince(source, { time: new Timestamp(BigInt(time)) })) {
      const changed = new Set(equalForms(keys));
      rows = rows.filter(({ key }) => !changed.has(equalForms([key])[0]));
      if (rows.length === 0) break;
    }
  } catch (error) {
    // A sample that is older than the oplog has seen every window but those of a killed runner's last second.
    if (!(error instanceof HistoryLost)) throw error;
  }
  return rows;
}

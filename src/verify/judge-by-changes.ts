import type { HWMStore } from '../../hwm-store/store.js';
import { changeMarkOf, type ChangeMark } from '../../strategies/changes/stored-position.js';
import { ChangeFeed, HistoryLost } from '../changes/feed.js';
import { filterForRange } from '../changes/first-copy.js';
import type { IdKey } from '../changes/ids.js';
import type { Position } from '../changes/position.js';
import { inspectSource } from '../changes/source-info.js';
import type { HWM } from '../hwm/hwm.js';
import type { Source } from '../mongodb/source.js';
import { pause } from '../support/abort.js';
import { printable, quote } from '../support/text.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import { judgeByWaiting } from './judge-by-waiting.js';
import { PIECE_ROWS, Suspects, type Suspect } from './suspects.js';

/** A live follower gets so many windows to deliver the rows that have changed, and so long for each. */
const MAX_ROUNDS = 4;
const WINDOW_WAIT_MS = 2000;
const POLL_MS = 50;
const IDS_AT_ONCE = 100_000;

/** The ids that have changed between a position and now, some at a time. */
async function* changesSince(source: Source, from: Position): AsyncGenerator<IdKey[]> {
  const { now: goal, isRouter } = await inspectSource(source);
  const feed = new ChangeFeed(source, from, { maxChanges: IDS_AT_ONCE, goal, isRouter, pauseMs: POLL_MS });
  try {
    for (let reachesGoal = false; !reachesGoal;) {
      await feed.until(() => (feed.isFull || feed.reachesGoal ? 0 : Infinity), source.settings.signal);
      const harvest = feed.take();
      reachesGoal = harvest.reachesGoal;
      if (harvest.ids.size > 0) yield [...harvest.ids];
    }
  } finally {
    await feed.close();
  }
}

/** Where the mark stands. One that has not begun will copy everything, and take the changes from some later time. */
async function positionOf(source: Source, hwm: HWM | undefined): Promise<Position & Pick<ChangeMark, 'copy'>> {
  const { now, identity } = await inspectSource(source);
  const mark = hwm && changeMarkOf(hwm);
  if (mark?.identity === undefined) return { time: now, copy: { from: undefined, done: 0 } };
  if (mark.identity !== identity) throw new HistoryLost('the collection was dropped, renamed or replaced');
  return mark;
}

/** Whether a runner saves the mark soon. A store without leases cannot tell if there is one. */
async function movesOn(store: HWMStore, name: string, hwm: HWM | undefined, signal?: AbortSignal): Promise<boolean> {
  for (const end = performance.now() + WINDOW_WAIT_MS; performance.now() < end; await pause(POLL_MS, signal)) {
    const mayHaveRunner = !store.getLease || (await store.getLease(name)) !== undefined;
    if ((await store.get(name))?.revision !== hwm?.revision) return true;
    if (!mayHaveRunner) break;
  }
  return false;
}

/** Leaves as suspects only the rows that differ and have changed since the mark, which was read before this call. */
async function judgeOnce(inquiry: VerifyState, examiner: RowChecker, hwm: HWM | undefined): Promise<void> {
  const { source } = examiner.original;
  const position = await positionOf(source, hwm);
  const uncopied = position.copy && filterForRange({ from: position.copy.from, below: undefined });
  await inquiry.revise(async (group) => {
    const pending = uncopied ? await examiner.differingWithin(uncopied, group) : new Set();
    inquiry.pending += pending.size;
    return examiner.recheck(group.filter(({ key }) => !pending.has(key)));
  }, examiner.pieces);
  if (inquiry.suspects.size > 0) await convictUnchanged(inquiry, examiner, position);
}

/** The suspects that have not changed since `position` are wrong, but for those that `isUnsure` names. */
async function convictUnchanged(
  inquiry: VerifyState,
  examiner: RowChecker,
  position: Position,
  isUnsure?: (row: Suspect) => boolean,
): Promise<void> {
  const spared = new Suspects(inquiry.target);
  const spare = (split: (group: Suspect[]) => [Suspect[], Suspect[]]): Promise<void> =>
    inquiry.revise(async (group) => {
      const [among, others] = split(group);
      await spared.add(among);
      return others;
    });
  try {
    if (isUnsure) await spare((group) => [group.filter(isUnsure), group.filter((row) => !isUnsure(row))]);
    for await (const keys of changesSince(examiner.original.source, position)) {
      const ids = new Set(examiner.ids.ofKeys(keys));
      await spare((group) => examiner.ids.split(group, ids));
      if (inquiry.suspects.size === 0) break;
    }
    await inquiry.conclude('wrong');
  } finally {
    await inquiry.suspects.take(spared);
  }
}

/**
 * A row that has not changed since the mark stood before the full pass was at rest on both sides, and needs no second look.
 * That takes reading the changes of the whole pass, which pays only for many suspects.
 */
export async function judgeByFullPass(
  inquiry: VerifyState,
  examiner: RowChecker,
  before: HWM | undefined,
): Promise<void> {
  if (inquiry.suspects.size <= PIECE_ROWS) return;
  await inquiry.report();
  try {
    const position = await positionOf(examiner.original.source, before);
    if (position.copy) return;
    // An extra row may be the last good version of a dropped one, which only a recheck tells.
    await convictUnchanged(inquiry, examiner, position, examiner.hasDrops ? ({ kind }) => kind === 'extra' : undefined);
  } catch (error) {
    // The mark may have moved on since, and is asked next.
    if (!(error instanceof HistoryLost)) throw error;
  }
}

/** A row that differs is wrong for certain if the mark has passed its last change. */
export async function judgeByChanges(
  inquiry: VerifyState,
  examiner: RowChecker,
  store: HWMStore,
  name: string,
): Promise<void> {
  for (let round = 1; inquiry.suspects.size > 0; round++) {
    const hwm = await store.get(name);
    try {
      await judgeOnce(inquiry, examiner, hwm);
    } catch (error) {
      if (!(error instanceof HistoryLost)) throw error;
      // A runner may have moved on, or begun again, since the mark was read.
      if (round < MAX_ROUNDS && (await store.get(name))?.revision !== hwm?.revision) continue;
      warnOfLoss(examiner.original.source, name, error);
      return judgeByWaiting(inquiry, examiner, false);
    }
    if (inquiry.suspects.size === 0) return;
    if (round === MAX_ROUNDS || !(await movesOn(store, name, hwm, inquiry.signal))) await inquiry.conclude('pending');
  }
}

function warnOfLoss({ connection, collection }: Source, name: string, loss: HistoryLost): void {
  connection.logger.warn(
    `The mark ${quote(name)} cannot go on with the changes of ${printable(collection)}, because ${loss.message}. So no row waits for it, and each that differs counts as wrong. The copy follows its source again only after "tidemark hwm reset" or store.reset(${quote(name)}).`,
  );
}

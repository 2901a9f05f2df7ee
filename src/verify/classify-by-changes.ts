import type { HWMStore } from '../../hwm-store/store.js';
import { changeMarkOf, type ChangeMark } from '../../strategies/changes/stored-position.js';
import { Witnesses } from '../../strategies/changes/witnesses.js';
import { changesSince } from '../changes/changes-since.js';
import { filterForRange } from '../changes/first-copy.js';
import { describeLoss, HistoryLost, remedyFor } from '../changes/history-lost.js';
import { IDLE_SAVE_WAIT_MS } from '../changes/oplog-gauge.js';
import type { Position } from '../changes/position.js';
import { SourceHistory } from '../changes/source-history.js';
import { inspectSource } from '../changes/source-info.js';
import type { HWM } from '../hwm/hwm.js';
import type { Source } from '../mongodb/source.js';
import { pause } from '../support/abort.js';
import type { Audience } from '../support/wording.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import { classifyByWaiting } from './classify-by-waiting.js';
import { PIECE_ROWS, Suspects, type Suspect } from './suspects.js';

/** A live follower gets so many windows to deliver the rows that have changed, and so long for each. */
const MAX_ROUNDS = 4;
const WINDOW_WAIT_MS = 2000;
const POLL_MS = 50;

/** Where the mark stands. One that has not begun will copy everything, and take the changes from some later time. */
async function positionOf(
  source: Source,
  hwm: HWM | undefined,
  witnesses: Map<string, string> = new Map(),
): Promise<Position & Pick<ChangeMark, 'copy'>> {
  const info = await inspectSource(source);
  const mark = hwm && changeMarkOf(hwm);
  if (mark?.identity === undefined) return { time: info.now, copy: { from: undefined, done: 0 } };
  await new SourceHistory(source, witnesses).check(mark.identity, info);
  return mark;
}

/** Whether a runner saves the mark soon. A store without leases cannot tell if there is one. */
async function movesOn(
  store: HWMStore,
  name: string,
  hwm: HWM | undefined,
  waitMs: number,
  signal?: AbortSignal,
): Promise<boolean> {
  for (const end = performance.now() + waitMs; performance.now() < end; await pause(POLL_MS, signal)) {
    const mayHaveRunner = !store.getLease || (await store.getLease(name)) !== undefined;
    if ((await store.get(name))?.revision !== hwm?.revision) return true;
    if (!mayHaveRunner) break;
  }
  return false;
}

/** Leaves as suspects only the rows that differ and have changed since the mark, which was read before this call. */
async function classifyOnce(
  state: VerifyState,
  checker: RowChecker,
  store: HWMStore,
  hwm: HWM | undefined,
): Promise<void> {
  const { source } = checker.original;
  const position = await positionOf(source, hwm, hwm && (await Witnesses.of(store, hwm)));
  const uncopied = position.copy && filterForRange({ from: position.copy.from, below: undefined });
  await state.revise(async (group) => {
    const pending = uncopied ? await checker.differingWithin(uncopied, group) : new Set();
    state.pending += pending.size;
    return checker.recheck(group.filter(({ key }) => !pending.has(key)));
  }, checker.pieces);
  if (state.suspects.size > 0) await concludeUnchanged(state, checker, position, false);
}

/** The suspects that have not changed since `position` are wrong. */
async function concludeUnchanged(
  state: VerifyState,
  checker: RowChecker,
  position: Position,
  sparesExtra: boolean,
): Promise<void> {
  const undecided = new Suspects(state.target);
  const setAside = (choose: (group: Suspect[]) => boolean[]): Promise<void> =>
    state.revise(async (group) => {
      const isChosen = choose(group);
      await undecided.add(group.filter((_, i) => isChosen[i]));
      return group.filter((_, i) => !isChosen[i]);
    });
  try {
    // An extra row may be the last good version of a dropped one, which only a recheck tells.
    if (sparesExtra) await setAside((group) => group.map(({ kind }) => kind === 'extra'));
    for await (const keys of changesSince(checker.original.source, position)) {
      const ids = new Set(checker.ids.ofKeys(keys));
      await setAside((group) => checker.ids.ofRows(group).map((form) => form !== undefined && ids.has(form)));
      if (state.suspects.size === 0) break;
    }
    await state.conclude('wrong');
  } finally {
    await state.suspects.take(undecided);
  }
}

/**
 * Skips the recheck of rows that have no change since `before`, the mark at the start of the full pass: they are wrong.
 * This reads all changes made during the pass, so it pays only for many suspects.
 */
export async function classifyByFullPass(state: VerifyState, checker: RowChecker, before: HWM): Promise<void> {
  if (state.suspects.size <= PIECE_ROWS) return;
  await state.report();
  try {
    const position = await positionOf(checker.original.source, before);
    if (position.copy) return;
    await concludeUnchanged(state, checker, position, checker.hasDrops);
  } catch (error) {
    // The mark may have moved on since, and is asked next.
    if (!(error instanceof HistoryLost)) throw error;
  }
}

/** A row that differs is wrong for certain if the mark has passed its last change. */
export async function classifyByChanges(
  state: VerifyState,
  checker: RowChecker,
  store: HWMStore,
  name: string,
): Promise<void> {
  for (let round = 1; state.suspects.size > 0; round++) {
    const hwm = await store.get(name);
    try {
      await classifyOnce(state, checker, store, hwm);
    } catch (error) {
      if (!(error instanceof HistoryLost)) throw error;
      // A runner may have moved on, or begun again, since the mark was read. An idle one is about to.
      const waitMs = error.facts.cause === 'oplog' && store.getLease ? IDLE_SAVE_WAIT_MS : POLL_MS;
      if (round < MAX_ROUNDS && (await movesOn(store, name, hwm, waitMs, state.signal))) continue;
      warnOfLoss(checker.original.source, name, hwm, error);
      return classifyByWaiting(state, checker, false);
    }
    if (state.suspects.size === 0) return;
    if (round === MAX_ROUNDS || !(await movesOn(store, name, hwm, WINDOW_WAIT_MS, state.signal)))
      await state.conclude('pending');
  }
}

function warnOfLoss({ connection, collection }: Source, name: string, hwm: HWM | undefined, loss: HistoryLost): void {
  const targets = hwm ? changeMarkOf(hwm).targets : [];
  const message = (audience: Audience): string =>
    `${describeLoss(loss, name, collection)}. So no row waits for it, and each that differs counts as wrong. ${remedyFor(loss, name, targets, audience)}`;
  connection.logger.warn(message, 'historyLost', { collection, mark: name, ...loss.facts });
}

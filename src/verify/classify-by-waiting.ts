import { pause } from '../support/abort.js';
import { plural, printable } from '../support/text.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import { PAUSES_MS, WRONG_AFTER_MS } from './delays.js';
import { PIECE_ROWS, type Suspect } from './suspects.js';

/** Sets `since` for rows that were missing or extra in `before` too. The full pass then counts as their first check. */
function absentSince(since: number, rows: readonly Suspect[], before: readonly Suspect[]): Suspect[] {
  const kinds = new Map(before.map(({ key, kind }) => [key, kind]));
  return rows.map((row) => (row.kind !== 'different' && kinds.get(row.key) === row.kind ? { ...row, since } : row));
}

/** Without a mark to ask, only time tells a change that is on its way from one that was lost. */
export async function classifyByWaiting(state: VerifyState, checker: RowChecker, mayBeLive: boolean): Promise<void> {
  const { source } = checker.original;
  let isLive = mayBeLive;
  const areMany = state.suspects.size > PIECE_ROWS;
  const passEnd = performance.now();
  for (const [round, pauseMs] of PAUSES_MS.entries()) {
    if (state.suspects.size === 0) return;
    await pause(pauseMs, state.signal);
    const isLast = round === PAUSES_MS.length - 1;
    await state.revise(async (given) => {
      const countsPass = areMany && round === 0;
      const group = countsPass ? absentSince(passEnd, given, given) : given;
      const found = await checker.recheck(group);
      const left = countsPass ? absentSince(passEnd, found, given) : found;
      const now = performance.now();
      const keys = new Set(left.map(({ key }) => key));
      const cleared = group.filter(({ key }) => !keys.has(key));
      const sinces = new Set(group.map(({ since }) => since));
      isLive ||= cleared.length > 0 || (round > 0 && left.some(({ since }) => !sinces.has(since)));
      const wrongAfterMs = WRONG_AFTER_MS[isLive ? 'live' : 'still'];
      const isOverdue = ({ since = now }): boolean => now - since >= wrongAfterMs;
      // A copy that delivers rows so late is still catching up.
      if (!isLast && cleared.some(isOverdue)) return left;
      await state.wrong.add(left.filter(isOverdue));
      return left.filter((row) => !isOverdue(row));
    }, checker.pieces);
  }
  if (state.suspects.size === 0) return;
  const message = `${printable(source.collection)}: ${plural(state.suspects.size, 'row')} kept changing while being compared, and had no verdict. They count as pending.`;
  source.connection.logger.warn(message, 'rowsUndecided', { collection: source.collection, rows: state.suspects.size });
  await state.conclude('pending');
}

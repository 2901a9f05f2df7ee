import { pause } from '../support/abort.js';
import { plural, printable } from '../support/text.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import { PATIENCE_MS, PAUSES_MS } from './patience.js';
import { PIECE_ROWS, type Suspect } from './suspects.js';

/** Dates the rows that one side lacks, as it did `before`. The full pass is then their first look, which halves the rest. */
function absentSince(since: number, rows: readonly Suspect[], before: readonly Suspect[]): Suspect[] {
  const kinds = new Map(before.map(({ key, kind }) => [key, kind]));
  return rows.map((row) => (row.kind !== 'different' && kinds.get(row.key) === row.kind ? { ...row, since } : row));
}

/** Without a mark to ask, only time tells a change that is on its way from one that was lost. */
export async function judgeByWaiting(inquiry: VerifyState, examiner: RowChecker, mayBeLive: boolean): Promise<void> {
  const { source } = examiner.original;
  let isLive = mayBeLive;
  const [isMass, passEnd] = [inquiry.suspects.size > PIECE_ROWS, performance.now()];
  for (const [round, pauseMs] of PAUSES_MS.entries()) {
    if (inquiry.suspects.size === 0) return;
    await pause(pauseMs, inquiry.signal);
    const isLast = round === PAUSES_MS.length - 1;
    await inquiry.revise(async (given) => {
      const countsPass = isMass && round === 0;
      const group = countsPass ? absentSince(passEnd, given, given) : given;
      const found = await examiner.recheck(group);
      const left = countsPass ? absentSince(passEnd, found, given) : found;
      const now = performance.now();
      const keys = new Set(left.map(({ key }) => key));
      const cleared = group.filter(({ key }) => !keys.has(key));
      const sinces = new Set(group.map(({ since }) => since));
      isLive ||= cleared.length > 0 || (round > 0 && left.some(({ since }) => !sinces.has(since)));
      const patience = PATIENCE_MS[isLive ? 'live' : 'still'];
      const isOverdue = ({ since = now }): boolean => now - since >= patience;
      // A copy that delivers rows so late is still catching up.
      if (!isLast && cleared.some(isOverdue)) return left;
      await inquiry.wrong.add(left.filter(isOverdue));
      return left.filter((row) => !isOverdue(row));
    }, examiner.pieces);
  }
  if (inquiry.suspects.size === 0) return;
  source.connection.logger.warn(
    `${printable(source.collection)}: ${plural(inquiry.suspects.size, 'row')} kept changing while being compared, and had no verdict. They count as pending.`,
  );
  await inquiry.conclude('pending');
}

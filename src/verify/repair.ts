import { pause } from '../support/abort.js';
import { plural, printable } from '../support/text.js';
import type { OnDelete } from '../targets/options.js';
import type { RowChecker } from './row-checker.js';
import type { VerifyState } from './verify-state.js';
import { PIECE_ROWS, type Suspect } from './suspects.js';

const MAX_WRITES = 6;
/** From this write on, a row that still differs is watched for a change, at first for so long. */
const FIRST_WATCHED_WRITE = 3;
const WATCH_MS = 25;

/**
 * A follower may write a newer version between the read and the write of a repair, which then undoes that. So a row is let
 * go only once it agrees, or has changed after the last write: the follower will then write it again.
 */
async function repairGroup(
  state: VerifyState,
  checker: RowChecker,
  group: Suspect[],
  onExtra: OnDelete,
): Promise<Suspect[]> {
  const stays = ({ kind }: Suspect): boolean => kind === 'extra' && onExtra === 'ignore';
  const left: Suspect[] = [];
  const handedOver: Suspect[] = [];
  let open = group;
  for (let write = 1; open.length > 0; write++) {
    for (const row of open) if (stays(row) || write > MAX_WRITES) left.push(row);
    if (write > MAX_WRITES) break;
    open = open.filter((row) => !stays(row));
    const extra = open.filter(({ kind }) => kind === 'extra');
    const others = open.filter(({ kind }) => kind !== 'extra');
    await checker.repair(extra, onExtra);
    // A row that has become malformed since is absent from the frame, and must not be deleted for that.
    await checker.repair(others, 'ignore');
    open = await checker.recheck(open);
    if (write < FIRST_WATCHED_WRITE || open.length === 0) continue;
    await pause(WATCH_MS * 2 ** (write - FIRST_WATCHED_WRITE), state.signal);
    const start = performance.now();
    open = await checker.recheck(open);
    for (const row of open) if (row.since! >= start) handedOver.push(row);
    open = open.filter(({ since }) => since! < start);
  }
  const unsettled = new Set([...left, ...handedOver].map(({ key }) => key));
  state.noteRepaired(group.filter(({ key }) => !unsettled.has(key)));
  state.pending += handedOver.length;
  return left;
}

/** Repairs the wrong rows. `onExtra` says what becomes of those that only the target has. */
export async function repairRows(state: VerifyState, checker: RowChecker, onExtra: OnDelete): Promise<void> {
  let stillWrong = 0;
  // An extra row may hold a unique value that a row of an earlier group needs.
  if (onExtra !== 'ignore' && state.wrong.size > PIECE_ROWS) {
    await state.revise(async (group) => {
      const extra = group.filter(({ kind }) => kind === 'extra');
      return [...group.filter(({ kind }) => kind !== 'extra'), ...(await repairGroup(state, checker, extra, onExtra))];
    }, checker.pieces);
  }
  await state.revise(async (group) => {
    const left = await repairGroup(state, checker, group, onExtra);
    stillWrong += left.filter(({ kind }) => kind !== 'extra' || onExtra !== 'ignore').length;
    return left;
  }, checker.pieces);
  if (stillWrong === 0) return;
  const message = `${printable(state.target)}: ${plural(stillWrong, 'row')} still differed after ${MAX_WRITES} writes. Look for a trigger or another writer that changes them, or a transform that gives another value each time.`;
  checker.original.source.connection.logger.warn(message, 'repairFailed', { target: state.target, rows: stillWrong });
}

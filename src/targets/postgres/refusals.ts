import { WriteError } from '../../support/errors.js';
import { printable } from '../../support/text.js';
import { worded, type Wording } from '../../support/wording.js';
import { refusedByUniqueIndex } from '../unique-index.js';
import type { Chunk } from './chunks.js';
import { keyOf, useFewerColumns, type TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import { Refusal, type Session } from './session.js';

const FOREIGN_KEY_VIOLATION = '23503';
const UNIQUE_VIOLATION = '23505';
const LIMIT_EXCEEDED = '54000';
const UNCHANGED = 'The table is as it was';

/**
 * Runs `work` on the rows, and on ever smaller parts of them if it is refused. That finds the row to `blame`, whatever
 * refuses it. It also gets past a clash with another writer, and rows that pass only in their order.
 */
export async function inParts<Result>(
  session: Session,
  rows: Rows,
  work: (part: Rows) => Promise<Result>,
  blame: (refusal: Refusal, place: number) => Error,
  above?: Refusal,
): Promise<Result[]> {
  const outcome = await session.attempt(() => work(rows));
  if (!(outcome instanceof Refusal)) return [outcome];
  // A row may refer to one of the other part, and is not at fault then.
  if (above && outcome.cause.code === FOREIGN_KEY_VIOLATION && outcome.message !== above.message) throw above;
  if (rows.count === 1 && above) throw blame(outcome, rows.places[0]);
  const half = rows.count >> 1;
  const parts = rows.count === 1 ? [rows] : [rows.pick((row) => row < half), rows.pick((row) => row >= half)];
  const results: Result[] = [];
  for (const part of parts) results.push(...(await inParts(session, part, work, blame, outcome)));
  return results;
}

function remedyFor({ cause }: Refusal): Wording {
  if (cause.code === UNIQUE_VIOLATION)
    return 'Remove the duplicate, or replace by that key with operationType and idFieldList';
  if (cause.code === LIMIT_EXCEEDED && cause.routine?.includes('RelationGetBuffer')) return useFewerColumns;
  return 'Fix the row or the table';
}

/** For a row that is at fault by itself. `fault` follows a colon, and `remedy` is a sentence without its full stop. */
export function rowError(target: string, chunk: Chunk, place: number, fault: string, remedy: Wording): WriteError {
  const row = chunk.nameOf(place);
  return new WriteError(
    (audience) => `${printable(target)}: ${row} was refused: ${fault}. ${UNCHANGED}. ${worded(remedy, audience)}.`,
    { target, written: 0, id: chunk.idsAt(place)[0], reason: 'rowRefused' },
  );
}

interface RefusalContext {
  readonly target: string;
  readonly plan: TablePlan | undefined;
  readonly followsChanges: boolean;
  /** Undefined where the server did not refuse any one row, as at the commit. */
  readonly row?: { readonly chunk: Chunk; readonly place: number; readonly isDelete?: boolean };
}

export function writeErrorOf(refusal: Refusal, { target, plan, followsChanges, row }: RefusalContext): WriteError {
  const { cause } = refusal;
  const subject = row ? `${row.isDelete ? 'the delete of ' : ''}${row.chunk.nameOf(row.place)}` : 'the write';
  const fact = `${printable(target)}: ${subject} was refused: ${refusal.message}. ${UNCHANGED}`;
  const details = { target, written: 0, id: row?.chunk.idsAt(row.place)[0], cause };
  const index = followsChanges && cause.code === UNIQUE_VIOLATION ? cause.constraint : undefined;
  if (index !== undefined && plan && !keyOf(plan).names.includes(index))
    return refusedByUniqueIndex(index, fact, details);
  const remedy = row?.isDelete ? 'Fix the table, or choose another onDelete' : remedyFor(refusal);
  return new WriteError((audience) => `${fact}. ${worded(remedy, audience)}.`, {
    ...details,
    reason: 'rowRefused',
    facts: { constraint: cause.constraint },
  });
}

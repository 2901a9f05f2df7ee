import { removeValues } from '../../postgres/error-values.js';
import { identifier } from '../../postgres/names.js';
import { WriteError } from '../../support/errors.js';
import { messageOf, printable, quote } from '../../support/text.js';
import { worded, type Wording } from '../../support/wording.js';
import { refusedByUniqueIndex } from '../unique-index.js';
import type { Chunk } from './chunks.js';
import { keyOf, useFewerColumns, type PlannedColumn, type TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import { Refusal, type Session } from './session.js';

const FOREIGN_KEY_VIOLATION = '23503';
const UNIQUE_VIOLATION = '23505';
const EXCLUSION_VIOLATION = '23P01';
const LIMIT_EXCEEDED = '54000';
const UNCHANGED = 'The table is as it was';

/** An index may refuse a longer id. */
export const SAFE_ID_BYTES = 2000;

export function isUniqueViolation({ cause }: Refusal): boolean {
  return cause.code === UNIQUE_VIOLATION;
}

interface PartSteps<Result> {
  readonly work: (part: Rows) => Promise<Result>;
  /** True if it has seen to it that `work` leaves out some of the refused rows. */
  readonly excuse?: (refusal: Refusal, part: Rows) => Promise<boolean>;
  readonly blame: (refusal: Refusal, place: number) => Error;
}

/**
 * Runs `work` on the rows, and on ever smaller parts of them if it is refused. That finds the row to `blame`, whatever
 * refuses it. It also gets past a clash with another writer, and rows that pass only in their order.
 */
export async function inParts<Result>(
  session: Session,
  rows: Rows,
  steps: PartSteps<Result>,
  above?: Refusal,
): Promise<Result[]> {
  const outcome = await session.attempt(() => steps.work(rows));
  if (!(outcome instanceof Refusal)) return [outcome];
  if (await steps.excuse?.(outcome, rows)) return inParts(session, rows, steps);
  // A row may refer to one of the other part, and is not at fault then.
  if (above && outcome.cause.code === FOREIGN_KEY_VIOLATION && outcome.message !== above.message) throw above;
  if (rows.count === 1 && above) throw steps.blame(outcome, rows.places[0]);
  const half = rows.count >> 1;
  const parts = rows.count === 1 ? [rows] : [rows.pick((row) => row < half), rows.pick((row) => row >= half)];
  const results: Result[] = [];
  for (const part of parts) results.push(...(await inParts(session, part, steps, outcome)));
  return results;
}

/** The statements that put a hash index, which takes any length, in the place of the id's. Undefined if the id is not at fault. */
function hashingIds({ cause }: Refusal, plan: TablePlan, { chunk, place }: RefusedRow): string | undefined {
  const { rows } = chunk;
  const { sql, ids, table } = plan;
  const sizeOf = ({ index }: PlannedColumn): number => rows.lengthAt(rows.startOf(rows.places.indexOf(place), index));
  if (ids.reduce((sum, id) => sum + sizeOf(id), 0) <= SAFE_ID_BYTES) return undefined;
  const indexing = `CREATE INDEX ON ${sql} USING hash (${ids[0].sql})`;
  if (!table)
    return `CREATE TABLE ${sql} (${ids.map((id) => `${id.sql} ${id.definition} NOT NULL`).join(', ')}); ${indexing}`;
  const indexes = table.indexes.filter(({ columns }) => ids.some(({ name }) => columns.includes(name)));
  // A partition's index has a name of its own.
  const isOther = table.indexes.some((index) => index.name === cause.constraint && !indexes.includes(index));
  if (indexes.length === 0 || isOther) return undefined;
  const drops = indexes.map(({ name, isConstraint }) =>
    isConstraint
      ? `ALTER TABLE ${sql} DROP CONSTRAINT ${identifier(name)}`
      : `DROP INDEX ${table.schema}.${identifier(name)}`,
  );
  return [...drops, indexing].join('; ');
}

function remedyFor(refusal: Refusal, { plan, row }: RefusalContext): Wording {
  const { code, routine = '', constraint = '' } = refusal.cause;
  if (row?.isDelete) return 'Fix the table, or choose another onDelete';
  if (row?.isCycle)
    return `If rows have swapped their values, make ${quote(constraint)} a DEFERRABLE constraint, since the table lets none hold another meanwhile. Otherwise remove the duplicate`;
  if (code === EXCLUSION_VIOLATION)
    return `If rows have passed their values on, make ${quote(constraint)} DEFERRABLE INITIALLY DEFERRED, so that it is checked once all are written. Otherwise remove one of the two rows`;
  if (code === UNIQUE_VIOLATION && plan?.table?.hasRowSecurity)
    return 'A row-level security policy may hide the other row. Let the user see every row, or remove the duplicate';
  if (code === UNIQUE_VIOLATION)
    return 'Remove the duplicate, or replace by that key with operationType and idFieldList';
  if (code === LIMIT_EXCEEDED && routine.includes('RelationGetBuffer')) return useFewerColumns;
  if (code !== LIMIT_EXCEEDED || !/^(index_form_tuple|_bt_)/.test(routine)) return 'Fix the row or the table';
  const statements = plan && row && hashingIds(refusal, plan, row);
  return statements
    ? `Its id is too long for a B-tree index, and a hash index takes any length. Leave the row out, or run: ${printable(statements)}`
    : 'A value is too long for its index. Make that index USING hash, or on the md5() of the column';
}

/** For a row that is at fault by itself. `fault` follows a colon, and `remedy` is a sentence without its full stop. */
export function rowError(target: string, chunk: Chunk, place: number, fault: string, remedy: Wording): WriteError {
  const row = chunk.nameOf(place);
  return new WriteError(
    (audience) => `${printable(target)}: ${row} was refused: ${fault}. ${UNCHANGED}. ${worded(remedy, audience)}.`,
    { target, written: 0, id: chunk.idsAt(place)[0], reason: 'rowRefused' },
  );
}

export interface RefusedRow {
  readonly chunk: Chunk;
  readonly place: number;
  readonly isDelete?: boolean;
  /** Whether rows may wait for each other's unique values, and could not give them up first. */
  readonly isCycle?: boolean;
}

interface RefusalContext {
  readonly target: string;
  readonly plan: TablePlan | undefined;
  readonly followsChanges: boolean;
  /** Undefined where the server did not refuse any one row, as at the commit. */
  readonly row?: RefusedRow;
}

/** It shows the row's id, and none of its other values. */
export function writeErrorOf(refusal: Refusal, context: RefusalContext): WriteError {
  const { target, plan, followsChanges, row } = context;
  const { cause } = refusal;
  removeValues(cause);
  const subject = row ? `${row.isDelete ? 'the delete of ' : ''}${row.chunk.nameOf(row.place)}` : 'the write';
  const fact = `${printable(target)}: ${subject} was refused: ${messageOf(cause)}. ${UNCHANGED}`;
  const details = { target, written: 0, id: row?.chunk.idsAt(row.place)[0], cause };
  const index = followsChanges && isUniqueViolation(refusal) && !row?.isCycle ? cause.constraint : undefined;
  if (index !== undefined && plan && !keyOf(plan).names.includes(index))
    return refusedByUniqueIndex(index, fact, details);
  const remedy = remedyFor(refusal, context);
  return new WriteError((audience) => `${fact}. ${worded(remedy, audience)}.`, {
    ...details,
    reason: 'rowRefused',
    facts: { constraint: cause.constraint, column: cause.column },
  });
}

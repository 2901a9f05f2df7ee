import { sqlStateOf } from '../../../postgres/driver-errors.js';
import { messageOf } from '../../../support/text.js';
import { isTransient } from '../../../support/transient.js';
import { Refusal, type Session } from '../session.js';
import { LOCK_NOT_AVAILABLE, withStrongLock } from '../strong-lock.js';
import { obstacleFor, type Evolution, type Step } from './steps.js';

const isOpen = ({ obstacle }: Step): boolean => !obstacle;

/** Takes the steps that `plan` gives, in the session's transaction. Gives them all, with an obstacle if not taken. */
export async function evolveTable(
  session: Session,
  target: string,
  plan: () => Promise<Evolution | undefined>,
): Promise<readonly Step[]> {
  // A rewrite that is cut short would only begin again, and keep readers waiting each time.
  await session.run('set local statement_timeout = 0; savepoint planning');
  const expected = await plan();
  if (!expected?.steps.some(isOpen)) return expected?.steps ?? [];
  // Two that kept the lock of their look at the rows would wait for each other.
  await session.run('rollback to planning');
  await withStrongLock(session, expected.table);
  // Rows may have come meanwhile, or another may have done the work.
  const { table, steps } = (await plan()) ?? { ...expected, steps: [] };
  const open = steps.filter(isOpen);
  // One statement rewrites the table once.
  if (open.length > 1 && (await refusalOf(session, table, open)) === undefined) return steps;
  const outcomes: Step[] = [];
  for (const step of steps) {
    const refusal = step.obstacle ? undefined : await refusalOf(session, table, [step]);
    const why = `PostgreSQL refused to change the column: ${refusal}. Remove the cause, or change the column yourself`;
    outcomes.push(refusal ? { ...step, obstacle: obstacleFor(target, step.column, 'changeRefused', why) } : step);
  }
  return outcomes;
}

/** Takes all of the steps, or none and gives the server's words. */
async function refusalOf(session: Session, table: string, steps: readonly Step[]): Promise<string | undefined> {
  const altering = `alter table ${table} ${steps.flatMap(({ clauses }) => clauses).join(', ')}`;
  await session.run('savepoint altering');
  try {
    // It may need other locks too, as on a table that a foreign key names.
    await withStrongLock(session, table, [altering, ...steps.flatMap(({ after }) => after)]);
    return undefined;
  } catch (error) {
    const cause = error instanceof Error ? error.cause : undefined;
    const state = sqlStateOf(cause);
    if (!(error instanceof Refusal) && (!state || state === LOCK_NOT_AVAILABLE || isTransient(error))) throw error;
    await session.run('rollback to altering');
    return messageOf(cause);
  }
}

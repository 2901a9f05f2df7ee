import type { QueryResult } from 'pg';
import { AS_LOGIN_ROLE, resolvingBlockers, type Blocker } from '../../postgres/backends.js';
import { LOCK_PAUSE_MS, LOCK_TRY_AUTOVACUUM_MS, LOCK_TRY_MS } from '../../postgres/delays.js';
import { sqlStateOf } from '../../postgres/driver-errors.js';
import { stopSignals } from '../../support/stopping.js';
import type { Session } from './session.js';

export const LOCK_NOT_AVAILABLE = '55P03';
/** Writers of ours take turns as a matter of course, so a short wait for one is not worth a warning. */
const QUIET_ATTEMPTS = 3;

/** For each mode, those that do not stand in its way, as `pg_locks` names them. */
const COMPATIBLE = {
  'access exclusive': '{}',
  exclusive: '{AccessShareLock}',
  share: '{AccessShareLock,RowShareLock,ShareLock}',
};

export type StrongMode = keyof typeof COMPATIBLE;

/** Those who hold a lock on the table, or on a partition or child of it. It leaves the savepoint as it found it. */
async function findHolders(session: Session, table: string, mode: StrongMode): Promise<Blocker[]> {
  // The name is resolved before the role changes, and to_regclass takes no lock.
  const [{ oid }] = await session.rows<{ oid: number | null }>('select to_regclass($1)::oid as oid', [table]);
  const pids = `array(
    with recursive tree(oid) as (select ${oid}::oid union select inhrelid from pg_inherits join tree on inhparent = oid)
    select pid from pg_locks
    where granted and relation in (select oid from tree) and database = (select oid from pg_database where datname = current_database())
      and pid is distinct from pg_backend_pid() and mode <> all('${COMPATIBLE[mode]}') and mode <> 'SIReadLock')`;
  const results = await session.run(
    `${AS_LOGIN_ROLE}; select pg_stat_clear_snapshot(); ${resolvingBlockers(pids)}; rollback to locking`,
  );
  return (results as unknown as QueryResult<Blocker>[])[2].rows;
}

/**
 * Locks a table until the transaction ends, and runs `statements` under that lock. Whatever needs a strong lock goes
 * through here, since everyone else queues behind a request for one: it asks briefly, gives way, and asks again.
 * `table` is SQL. A `lock_timeout` of the user's limits the whole wait.
 */
export async function withStrongLock(
  session: Session,
  table: string,
  statements: readonly string[] = [],
  mode: StrongMode = 'access exclusive',
): Promise<void> {
  const [{ setting }] = await session.rows<{ setting: string }>(
    `select (extract(epoch from current_setting('lock_timeout')::interval) * 1000)::bigint as setting`,
  );
  const limitMs = Number(setting) || Infinity;
  const started = performance.now();
  const warnings = session.blockerWarnings();
  let tryMs = LOCK_TRY_MS;
  await session.run('savepoint locking');
  for (let attempt = 1; ; attempt++) {
    try {
      const asking = [`set local lock_timeout = ${Math.min(tryMs, limitMs)}`, `lock table ${table} in ${mode} mode`];
      const ending = [`set local lock_timeout = ${setting}`, 'release locking'];
      return void (await session.run([...asking, ...statements, ...ending].join('; ')));
    } catch (error) {
      if (!(error instanceof Error) || sqlStateOf(error.cause) !== LOCK_NOT_AVAILABLE) throw error;
      await session.run('rollback to locking');
      const holders = await findHolders(session, table, mode);
      warnings.warnOf(holders.filter((holder) => !holder.isTidemark || holder.wasEnded || attempt > QUIET_ATTEMPTS));
      // The server finds no deadlock with a request that keeps giving way.
      if (holders.some(({ waitsForUs }) => waitsForUs) || performance.now() - started >= limitMs) throw error;
      if (attempt >= QUIET_ATTEMPTS && stopSignals.getStore()?.aborted) throw error;
      const isAutovacuum = holders.length > 0 && holders.every(({ pid, user }) => pid !== null && user === null);
      tryMs = isAutovacuum ? LOCK_TRY_AUTOVACUUM_MS : LOCK_TRY_MS;
    }
    await session.pause(Math.min(LOCK_PAUSE_MS.first * attempt, LOCK_PAUSE_MS.longest) * (1 - Math.random() / 4));
  }
}

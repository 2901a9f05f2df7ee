import { randomBytes } from 'node:crypto';
import type { Log } from '../support/logger.js';
import { printable, quote } from '../support/text.js';
import { ABANDONED_MS } from './delays.js';

const TAG_START = '/* tidemark ';

/** A comment to put before statements. It finds their backend in `pg_stat_activity`, even behind a pooler. */
export function newTag(): string {
  return `${TAG_START}${randomBytes(8).toString('hex')} */ `;
}

/** A role sees and ends only the backends of its own login, which a pool's `SET ROLE` would hide. */
export const AS_LOGIN_ROLE = 'set local role none';

/** A backend that holds a lock which we wait for. A prepared transaction has no pid, and autovacuum no user. */
export interface Blocker {
  readonly pid: number | null;
  readonly user: string | null;
  readonly application: string | null;
  /** When its transaction began. The server hides that of another role. */
  readonly since: string | null;
  readonly isTidemark: boolean | null;
  readonly waitsForUs: boolean | null;
  readonly wasEnded: boolean | null;
}

/**
 * A query for the `Blocker`s among `pids`, which is an array in SQL, the oldest first. It ends those that a tidemark
 * has abandoned: the server's own timeout does not run in the middle of a statement, such as a COPY.
 */
export function resolvingBlockers(pids: string): string {
  return `select pid, usename::text as "user", application_name as application,
      to_char(xact_start at time zone 'UTC', 'YYYY-MM-DD"T"HH24:MI:SS"Z"') as since,
      starts_with(query, '${TAG_START}') as "isTidemark", pg_backend_pid() = any(pg_blocking_pids(pid)) as "waitsForUs",
      case when starts_with(query, '${TAG_START}') and usename = session_user and state <> 'idle' and wait_event_type = 'Client'
        and state_change < clock_timestamp() - interval '${ABANDONED_MS} ms'
        and (select bool_and(has_function_privilege(oid, 'execute')) from pg_proc where proname = 'pg_terminate_backend')
        then pg_terminate_backend(pid) end as "wasEnded"
    from (select distinct nullif(unnest(${pids}), 0) as pid) blocker left join pg_stat_activity using (pid)
    order by xact_start, pid`;
}

function nameOf({ pid, user, application }: Blocker): string {
  if (pid === null) return 'a prepared transaction, which pg_prepared_xacts lists';
  if (user === null) return `the server's process ${pid}, such as autovacuum`;
  return `process ${pid} of the user ${quote(user)}${application ? ` (application ${quote(application)})` : ''}`;
}

/** Says whom one wait is for, each once. It shows no query, which may hold a person's data. */
export class BlockerWarnings {
  readonly #named = new Set<string>();

  constructor(
    private readonly log: Log,
    private readonly action: string,
    private readonly place: string,
  ) {}

  warnOf(blockers: readonly Blocker[]): void {
    const start = `Waiting to ${this.action} at ${printable(this.place)}`;
    for (const blocker of blockers) {
      const { pid, user, application, since, wasEnded } = blocker;
      const facts = { server: this.place, pid, user, application, since };
      if (wasEnded) {
        const message = `${start}: ended ${nameOf(blocker)}, which held a lock for a tidemark that is frozen or cut off. Its write is rolled back.`;
        this.log.warn(message, 'abandonedTransactionEnded', facts);
      } else if (!this.#named.has(`${pid} ${since}`)) {
        this.#named.add(`${pid} ${since}`);
        const began = since ?? `before ${new Date().toISOString().slice(0, 19)}Z`;
        const message = `${start}: a lock is held by ${nameOf(blocker)}, in a transaction open since ${began}. tidemark goes on when that ends.`;
        this.log.warn(message, 'lockWait', facts);
      }
    }
  }
}

import type { Pool, QueryResult } from 'pg';
import { AS_LOGIN_ROLE, resolvingBlockers, type Blocker } from './backends.js';
import { PROBE_MS } from './delays.js';
import { sqlStateOf } from './driver-errors.js';
import { clientLike, socketOf } from './pools.js';

/** `unknown` is a server or pooler that answers, but turns the probe away or keeps it in a queue. */
type NoAnswer = 'unreachable' | 'unknown';

/** What the server is doing about a statement. It is `lost` if the server has never got it, or has answered it. */
export interface Finding {
  readonly state: NoAnswer | 'lost' | 'working' | 'blocked' | 'replicating';
  readonly blockers?: readonly Blocker[];
}

/** Runs a query on a new connection, since those in the pool may be taken or silent. It gives the one value. */
async function probe(pool: Pool, query: string): Promise<{ value: string | null } | NoAnswer> {
  const client = clientLike(pool).on('error', () => {});
  let isLoggedIn = false;
  const deadline = setTimeout(() => socketOf(client)?.destroy(), PROBE_MS);
  try {
    await new Promise<void>((resolve, reject) =>
      client.connect((error?: Error) => (error ? reject(error) : resolve())),
    );
    isLoggedIn = true;
    const types = { getTypeParser: () => String };
    const results = await client.query({ text: `${AS_LOGIN_ROLE}; select (${query})::text as value`, types });
    return (results as unknown as QueryResult[])[1].rows[0];
  } catch (error) {
    return isLoggedIn || sqlStateOf(error) !== undefined ? 'unknown' : 'unreachable';
  } finally {
    clearTimeout(deadline);
    client.end().catch(() => {});
    socketOf(client)?.destroy();
  }
}

/** Asks about the statement with this tag. */
export async function inspectBackend(pool: Pool, tag: string): Promise<Finding> {
  // Without track_activities no tag shows, so any busy backend of this login may be the one.
  const answer = await probe(
    pool,
    `select json_build_object(
      'state', case when wait_event_type = 'Lock' then 'blocked' when wait_event = 'SyncRep' then 'replicating' else 'working' end,
      'blockers', (select json_agg(found) from (${resolvingBlockers('pg_blocking_pids(ours.pid)')}) found))
    from pg_stat_activity ours
    where (starts_with(query, '${tag}') or (state = 'disabled' and usename = session_user and pid <> pg_backend_pid()))
      and wait_event_type is distinct from 'Client' and backend_type = 'client backend'
    limit 1`,
  );
  if (typeof answer === 'string') return { state: answer };
  return answer.value === null ? { state: 'lost' } : (JSON.parse(answer.value) as Finding);
}

/**
 * Ends the backend of a client that we have closed, if it can. A backend that is busy or cut off does not notice a
 * closed socket, and keeps its locks. An idle one holds none, and a pooler may be about to give it to another client.
 */
export async function endBackend(pool: Pool, tag: string): Promise<void> {
  await probe(
    pool,
    `select count(pg_terminate_backend(pid)) from pg_stat_activity where starts_with(query, '${tag}') and state <> 'idle'`,
  );
}

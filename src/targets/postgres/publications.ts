import { TREE } from './catalog.js';
import type { TablePlan } from './plan.js';
import type { Session } from './session.js';
import { withStrongLock } from './strong-lock.js';

/** The published tables of the tree that have no replica identity, and so refuse every update and delete. */
const WITHOUT_IDENTITY = `
  select c.oid::regclass::text as name from pg_class c
  where c.oid in (${TREE}) and relkind = 'r' and relreplident <> 'f' and pg_has_role(relowner, 'usage')
    and not exists(select from pg_index where indrelid = c.oid and indimmediate
      and case relreplident when 'd' then indisprimary else indisreplident end)
    and exists(select from pg_publication p, pg_get_publication_tables(pubname::text)
      where (pubupdate or pubdelete) and (relid = c.oid or relid in (select pg_partition_ancestors(c.oid))))`;

/** Whether a publication sends the table's rows on, as one `FOR ALL TABLES` does from the moment it is made. */
export async function isPublished(session: Session, { sql }: TablePlan): Promise<boolean> {
  const found = await session.rows(
    'select from pg_publication, pg_get_publication_tables(pubname::text) where relid = $1::regclass limit 1',
    [sql],
  );
  return found.length > 0;
}

/** Lets a published table without a key lose rows: its subscribers then find a row by all of its values. */
export async function ensureReplicaIdentity(session: Session, { table }: TablePlan): Promise<void> {
  if (!table) return;
  for (const { name } of await session.rows<{ name: string }>(WITHOUT_IDENTITY, [table.oid]))
    await withStrongLock(session, name, [`alter table ${name} replica identity full`]);
}

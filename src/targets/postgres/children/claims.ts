import type { TableName } from '../../../postgres/names.js';
import type { Relation } from '../catalog.js';
import type { Session } from '../session.js';

const CLAIM = /^tidemark child table (\{.*\})$/m;

/** What the comment of a child table says of it. One that has been renamed since is the user's. */
export interface ChildClaim {
  readonly name: string;
  /** The table of the documents, which is in the same schema. */
  readonly of: string;
  /** The flat name of the array, from the document down. */
  readonly path: string;
}

export function childComment({ name, of, path }: ChildClaim): string {
  return `tidemark child table ${JSON.stringify({ name, of, path })}`;
}

export function childClaimOf(name: string, { comment }: Pick<Relation, 'comment'>): ChildClaim | undefined {
  try {
    const claim = JSON.parse(CLAIM.exec(comment ?? '')?.[1] ?? '{}') as ChildClaim;
    return claim.name === name && typeof claim.of === 'string' && typeof claim.path === 'string' ? claim : undefined;
  } catch {
    return undefined;
  }
}

/** The child tables that a table has, or had before it was dropped. */
export async function claimedChildren(session: Session, { schema, table }: TableName): Promise<ChildClaim[]> {
  // Even a substitute begins with this much of its parent's name.
  const prefix = [...table].slice(0, 13).join('');
  const found = await session.rows<{ name: string; comment: string | null }>(
    `select relname::text as name, obj_description(c.oid, 'pg_class') as comment
    from pg_class c join pg_namespace n on n.oid = relnamespace
    where nspname = $1 and relname like $2 and relkind in ('r', 'p') order by relname`,
    [schema, `${prefix.replace(/[\\%_]/g, '\\$&')}%`],
  );
  return found.flatMap((each) => childClaimOf(each.name, each) ?? []).filter(({ of }) => of === table);
}

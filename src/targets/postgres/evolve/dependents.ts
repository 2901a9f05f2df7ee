import { TREE, type Table } from '../catalog.js';
import type { Session } from '../session.js';

/** What a change of type does to the objects that PostgreSQL makes anew for it. */
export interface Tolerance {
  /** Checks, defaults and the expressions of indexes still apply if a number stays a number. */
  readonly keepsExpressions: boolean;
  /** Whole numbers of any size can refer to each other. */
  readonly keepsForeignKeys: boolean;
}

const DEPENDENTS = `
  with col as (select attrelid, attnum, atttypid, attinhcount, attidentity from pg_attribute where attrelid in (${TREE}) and attname = $2)
  select case when r.rulename = '_RETURN' then pg_describe_object('pg_class'::regclass, r.ev_class, 0)
      when a.adnum <> attnum then 'generated ' || pg_describe_object('pg_class'::regclass, a.adrelid, a.adnum)
      else pg_describe_object(classid, objid, objsubid) end as name
    from col join pg_depend on refclassid = 'pg_class'::regclass and refobjid = attrelid and refobjsubid = attnum
    left join pg_rewrite r on classid = 'pg_rewrite'::regclass and r.oid = objid
    left join pg_attrdef a on classid = 'pg_attrdef'::regclass and a.oid = objid
    left join pg_constraint c on classid = 'pg_constraint'::regclass and c.oid = objid
    left join pg_index i on classid = 'pg_class'::regclass and i.indexrelid = objid
    where case when c.contype = 'f' then not $4
      when c.oid is not null then c.contype in ('c', 'x') and not $3
      when a.oid is not null then a.adnum <> attnum or not $3
      when i.indexrelid is not null then not $3 and (indexprs is not null or indpred is not null
        or exists(select from pg_class x join pg_am m on m.oid = relam where x.oid = objid and amname not in ('btree', 'hash')))
      when classid = 'pg_class'::regclass then objsubid > 0
      else classid <> 'pg_statistic_ext'::regclass end
  union select format('the partition key of %s', attrelid::regclass) from col
    join pg_depend on classid = 'pg_class'::regclass and objid = attrelid and objsubid = attnum and refobjid = attrelid and deptype = 'i'
  union select format('the parent table %s', inhparent::regclass) from col join pg_inherits on inhrelid = attrelid where attrelid = $1 and attinhcount > 0
  union select format('the domain %s', atttypid::regtype) from col join pg_type t on t.oid = atttypid where typtype = 'd'
  union select 'its identity' from col where attidentity <> '' and not $4
  order by 1 limit 10`;

/** What keeps a column from getting another type, such as `view totals`. A domain does since its checks would be lost. */
export async function dependentsOf(
  session: Session,
  { oid }: Table,
  column: string,
  { keepsExpressions, keepsForeignKeys }: Tolerance,
): Promise<string[]> {
  const found = await session.rows<{ name: string }>(DEPENDENTS, [oid, column, keepsExpressions, keepsForeignKeys]);
  return found.map(({ name }) => name);
}

import { identifier, type TableName } from '../../postgres/names.js';
import type { Session } from './session.js';

/** A type, beneath any domains. */
export interface BaseType {
  /** As `pg_type` has it, such as `int4`. Of an array, that of its items. */
  readonly name: string;
  /** As SQL, without a length or precision. */
  readonly sql: string;
  /** The length or precision in the catalog's encoding, or -1. */
  readonly modifier: number;
  readonly isEnum: boolean;
  readonly isArray: boolean;
  /** Whether it is an array of a domain, which binary `COPY` does not take for one of the base type. */
  readonly hasDomainItems: boolean;
}

export interface TableColumn {
  readonly name: string;
  /** The type as declared. */
  readonly declared: string;
  readonly base: BaseType;
  readonly comment: string | null;
  readonly isRequired: boolean;
  /** An identity and a generated column have one too. */
  readonly hasDefault: boolean;
  readonly isGenerated: boolean;
  readonly isAlwaysIdentity: boolean;
  /** As SQL, if the column's collation holds different texts equal. */
  readonly foldingCollation: string | null;
}

interface TableIndex {
  readonly name: string;
  readonly isUnique: boolean;
  readonly isImmediate: boolean;
  /** Whether it belongs to a constraint, and so is dropped with that. */
  readonly isConstraint: boolean;
  /** Null for an expression, and for a column under another collation than its own. */
  readonly columns: readonly (string | null)[];
}

export type Privilege = 'SELECT' | 'INSERT' | 'UPDATE' | 'DELETE' | 'TRUNCATE';

/** What a name stands for. */
export interface Relation {
  readonly oid: string;
  readonly schema: string;
  /** `pg_class.relkind`. */
  readonly kind: string;
  readonly isOwned: boolean;
  readonly comment: string | null;
  readonly privileges: readonly Privilege[];
}

export interface Table {
  readonly oid: string;
  /** As SQL. */
  readonly schema: string;
  readonly columns: readonly TableColumn[];
  /** Those that are valid and cover every row. */
  readonly indexes: readonly TableIndex[];
  /** Whether it, a partition or a child has triggers, rules or policies, which may make a statement do other than it says. */
  readonly hasHooks: boolean;
  readonly hasRowSecurity: boolean;
  /** Whether it has those, partitions or children. */
  readonly mayIntervene: boolean;
  /** `COPY` would pass over rules, and is not allowed under policies. */
  readonly takesCopy: boolean;
  /** Whether other tables inherit from it, which its indexes do not cover. Partitions do not count. */
  readonly hasChildTables: boolean;
  /** Which of it, its partitions and its children are unlogged, as SQL. */
  readonly unlogged: readonly string[];
  /** Its unique constraints that are checked only at the commit, as SQL. */
  readonly deferredKeys: readonly string[];
}

/** Where a missing table would be made. */
interface Location {
  readonly schema: string | null;
  readonly exists: boolean;
  readonly mayCreate: boolean;
  readonly database: string;
}

/** Reads the catalog itself, since the server's cache of names may not know yet of a table that another has just made. */
export async function findRelation(session: Session, { schema, table }: TableName): Promise<Relation | undefined> {
  const [found] = await session.rows<Relation>(
    `select c.oid::text, n.nspname::text as schema, c.relkind::text as kind, pg_has_role(c.relowner, 'usage') as "isOwned",
      obj_description(c.oid, 'pg_class') as comment,
      array(select p from unnest('{SELECT,INSERT,UPDATE,DELETE,TRUNCATE}'::text[]) p where has_table_privilege(c.oid, p)) as privileges
    from pg_class c join pg_namespace n on n.oid = c.relnamespace
    where c.relname = $2 and case when $1::name is null then n.nspname = any(current_schemas(false)) else n.nspname = $1 end
    order by array_position(current_schemas(false), n.nspname) limit 1`,
    [schema, table],
  );
  return found;
}

export async function findLocation(session: Session, { schema }: TableName): Promise<Location> {
  const [home] = await session.rows<Location>(
    `select wanted::text as schema, n.oid is not null as "exists", current_database()::text as database,
      coalesce(has_schema_privilege(n.oid, 'create'), has_database_privilege(current_database(), 'create')) as "mayCreate"
    from coalesce($1::name, current_schema()) wanted left join pg_namespace n on n.nspname = wanted`,
    [schema],
  );
  return home;
}

/** A query for the table `$1`, and its partitions and children at any depth. */
export const TREE = `with recursive tree(oid) as (
  select $1::oid union select inhrelid from pg_inherits join tree on inhparent = tree.oid) select oid from tree`;

const COLUMNS = `
  with recursive layer as (
    select attnum, atttypid as type, atttypmod as modifier, false as is_array, false as has_domain_items,
      attnotnull as is_required, atthasdef or attidentity <> '' as has_default, 0 as depth
    from pg_attribute where attrelid = $1 and attnum > 0 and not attisdropped
    union all
    select attnum, case typtype when 'd' then typbasetype else typelem end, greatest(modifier, typtypmod),
      is_array or typtype <> 'd', has_domain_items or (is_array and typtype = 'd'),
      is_required or (typnotnull and not is_array), has_default or (typdefault is not null and not is_array), depth + 1
    from layer join pg_type t on t.oid = type where typtype = 'd' or (typcategory = 'A' and not is_array)
  )
  select json_agg(json_build_object(
    'name', attname, 'declared', format_type(atttypid, atttypmod), 'comment', col_description(attrelid, attnum),
    'isRequired', is_required, 'hasDefault', has_default, 'isGenerated', attgenerated <> '', 'isAlwaysIdentity', attidentity = 'a',
    'foldingCollation', (select format('%s.%I', collnamespace::regnamespace, collname) from pg_collation o where o.oid = attcollation and not collisdeterministic),
    'base', (select json_build_object('name', typname, 'sql', format('%s.%I', typnamespace::regnamespace, typname), 'modifier', modifier,
      'isEnum', typtype = 'e', 'isArray', is_array, 'hasDomainItems', has_domain_items) from pg_type t where t.oid = type)
  ) order by attnum)
  from (select distinct on (attnum) * from layer order by attnum, depth desc) base join pg_attribute using (attnum) where attrelid = $1`;

const INDEXES = `
  select json_agg(json_build_object(
    'name', (select relname from pg_class i where i.oid = indexrelid), 'isUnique', indisunique, 'isImmediate', indimmediate,
    'isConstraint', exists(select from pg_constraint where conrelid = $1 and conindid = indexrelid and contype <> 'f'),
    'columns', array(
      select (select attname from pg_attribute where attrelid = $1 and attnum = indkey[k] and attcollation = indcollation[k])
      from generate_series(0, indnkeyatts - 1) k order by k)))
  from pg_index where indrelid = $1 and indisvalid and indpred is null`;

export async function describeTable(session: Session, { oid }: Relation): Promise<Table> {
  const [table] = await session.rows<Table>(
    `select c.oid::text, relnamespace::regnamespace::text as schema, coalesce((${COLUMNS}), '[]') as columns, coalesce((${INDEXES}), '[]') as indexes,
      has_hooks as "hasHooks", has_hooks or relhassubclass as "mayIntervene", row_security_active(c.oid) as "hasRowSecurity",
      not (relhasrules or row_security_active(c.oid)) as "takesCopy",
      relkind = 'r' and relhassubclass as "hasChildTables",
      array(select format('%s.%I', relnamespace::regnamespace, relname) from pg_class
        where oid = any(members) and relkind = 'r' and relpersistence = 'u' order by 1) as unlogged,
      array(select format('%s.%I', connamespace::regnamespace, conname) from pg_constraint
        where conrelid = $1 and contype = 'u' and condeferred) as "deferredKeys"
    from pg_class c, lateral (select case when relhassubclass then array(${TREE}) else array[c.oid] end as members offset 0) tree,
      lateral (select relhasrules or row_security_active(c.oid)
        or exists(select from pg_trigger where tgrelid = any(members) and not tgisinternal) as has_hooks offset 0) hooks
    where c.oid = $1::oid`,
    [oid],
  );
  return table;
}

/** The rules, policies and triggers that may keep a row from changing, such as `the trigger keep`. */
export async function hooksOf(session: Session, { oid }: Table): Promise<string[]> {
  const found = await session.rows<{ hook: string }>(
    `select format('the trigger %I', tgname) as hook from pg_trigger where tgrelid in (${TREE}) and not tgisinternal and tgenabled <> 'D'
    union select format('the rule %I', rulename) from pg_rewrite where ev_class = $1
    union select format('the policy %I', polname) from pg_policy where polrelid = $1 and row_security_active($1)
    order by 1 limit 10`,
    [oid],
  );
  return found.map(({ hook }) => hook);
}

/** The other tables that have a foreign key to this one, as SQL. */
export async function referrersOf(session: Session, { oid }: Relation): Promise<string[]> {
  const found = await session.rows<{ name: string }>(
    `select distinct conrelid::regclass::text as name from pg_constraint
    where confrelid = $1::oid and conrelid <> confrelid and conparentid = 0 order by 1`,
    [oid],
  );
  return found.map(({ name }) => name);
}

/** Whether row-level security may keep rows from the user's queries. */
export async function mayHideRows(session: Session, { oid }: Relation | Table): Promise<boolean> {
  const [{ may }] = await session.rows<{ may: boolean }>(
    `select row_security_active($1::oid) and not coalesce(bool_or(polpermissive and passes) and bool_and(polpermissive or passes), false) as may
    from (select polpermissive, coalesce(pg_get_expr(polqual, polrelid) = 'true', not polpermissive) as passes from pg_policy
      where polrelid = $1::oid and polcmd in ('r', '*')
        and exists(select from unnest(polroles) role where case role when 0 then true else pg_has_role(role, 'usage') end)) policies`,
    [oid],
  );
  return may;
}

/** The user, as SQL. */
export async function currentRole(session: Session): Promise<string> {
  const [{ name }] = await session.rows<{ name: string }>('select current_user::text as name');
  return identifier(name);
}

/** Tells the database from those of other servers, whatever its address. Undefined where the user may not ask. */
export async function databaseIdentity(session: Session): Promise<string | undefined> {
  const [{ mayAsk }] = await session.rows<{ mayAsk: boolean | null }>(
    `select has_function_privilege(to_regprocedure('pg_control_system()')::oid, 'execute') as "mayAsk"`,
  );
  if (!mayAsk) return undefined;
  const [{ identity }] = await session.rows<{ identity: string }>(
    `select system_identifier || '/' || d.oid as identity from pg_control_system(), pg_database d where datname = current_database()`,
  );
  return identity;
}

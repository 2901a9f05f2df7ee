import { identifier } from '../../../postgres/names.js';
import { TREE } from '../catalog.js';
import type { TablePlan } from '../plan.js';
import type { Session } from '../session.js';

/** A unique index of the table, or one that a partition or a child has of its own. */
export interface UniqueIndex {
  /** Its name, and those of its partitions. */
  readonly names: readonly string[];
  /** As SQL, if it belongs to a constraint that can be deferred. */
  readonly deferrable: string | null;
  /** The partition or child that it covers, if not the whole table. */
  readonly tableOid: string | null;
  /** Each as SQL over bare column names, with the operator by which the index holds two equal. */
  readonly keys: readonly { readonly sql: string; readonly equals: string }[];
  readonly predicate: string;
  readonly areNullsEqual: boolean;
}

/** What decides whether an index depends on a column, and whether the column may hold another value for a moment. */
export interface ColumnRules {
  readonly name: string;
  /** The name as the server spells it in an expression. */
  readonly spelling: string;
  /** Its default, or what it is generated from. */
  readonly expression: string | null;
  /** What the foreign keys to it do on an update, as `pg_constraint.confupdtype`. */
  readonly onUpdate: readonly string[];
}

export interface UniqueRules {
  /** Without those of the id, which no two rows of a source contend for. */
  readonly indexes: readonly UniqueIndex[];
  readonly columns: readonly ColumnRules[];
  /** The keys by which rows go to partitions, as SQL. */
  readonly partitionKeys: string;
}

const INDEXES = `
  select json_agg(json_build_object(
    'names', array(select relname from pg_class where oid = indexrelid or oid in (select relid from pg_partition_tree(indexrelid))),
    'deferrable', (select format('%s.%I', connamespace::regnamespace, conname) from pg_constraint
      where conindid = indexrelid and conrelid = indrelid and contype in ('p', 'u') and condeferrable),
    'tableOid', case when indrelid <> $1::oid or (select relkind = 'r' and relhassubclass from pg_class where oid = indrelid) then indrelid::text end,
    'keys', array(
      select json_build_object('equals', format('operator(%s.=)', opcnamespace::regnamespace),
        'sql', format('(%s)', pg_get_indexdef(indexrelid, k + 1, false)) || coalesce(
          (select format(' collate %s.%I', collnamespace::regnamespace, collname) from pg_collation where oid = indcollation[k]), ''))
      from generate_series(0, indnkeyatts - 1) k join pg_opclass o on o.oid = indclass[k] order by k),
    'predicate', coalesce(pg_get_expr(indpred, indrelid), 'true'),
    'areNullsEqual', coalesce((to_jsonb(i) ->> 'indnullsnotdistinct')::bool, false)))
  from pg_index i where indrelid in (${TREE}) and indisunique and indisready
    and (indrelid = $1::oid or not exists(select from pg_inherits where inhrelid = indexrelid))`;

const COLUMNS = `
  select json_agg(json_build_object(
    'name', attname, 'spelling', quote_ident(attname),
    'expression', (select pg_get_expr(adbin, adrelid) from pg_attrdef where adrelid = attrelid and adnum = attnum),
    'onUpdate', array(select confupdtype from pg_constraint join pg_attribute own on own.attrelid = confrelid and own.attnum = any(confkey)
      where confrelid in (${TREE}) and own.attname = a.attname)))
  from pg_attribute a where attrelid = $1::oid and attnum > 0 and not attisdropped`;

export async function describeUniqueRules(session: Session, plan: TablePlan): Promise<UniqueRules> {
  const [rules] = await session.rows<UniqueRules>(
    `select coalesce((${INDEXES}), '[]') as indexes, (${COLUMNS}) as columns,
      (select coalesce(string_agg(pg_get_partkeydef(partrelid), ' '), '') from pg_partitioned_table where partrelid in (${TREE})) as "partitionKeys"`,
    [plan.table!.oid],
  );
  const ids = rules.columns.filter(({ name }) => plan.ids.some((id) => id.name === name));
  const isId = ({ sql }: { sql: string }): boolean => ids.some(({ spelling }) => sql.startsWith(`(${spelling})`));
  return { ...rules, indexes: rules.indexes.filter(({ keys }) => !keys.every(isId)) };
}

export function mentions(sql: string, { name, spelling }: ColumnRules): boolean {
  return spelling === name ? new RegExp(`\\b${name}\\b`).test(sql) : sql.includes(identifier(name));
}

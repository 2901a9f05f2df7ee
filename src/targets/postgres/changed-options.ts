import { flatName } from '../../nested/layout.js';
import { identifier, literal, qualified, type TableName } from '../../postgres/names.js';
import type { DataType } from '../../schema/data-type.js';
import { ConfigError } from '../../support/errors.js';
import { printable, quote } from '../../support/text.js';
import { mayHideRows, type Relation, type Table, type TableColumn } from './catalog.js';
import { claimedChildren, childComment } from './children/claims.js';
import { wantedChildName } from './children/find.js';
import { claimOf, isTooLong, wantedName } from './column-names.js';
import { allColumns, type TablePlan, type TableSpec } from './plan.js';
import type { Session } from './session.js';

/** The columns of JSON that hold a field whole, which the spec spreads over columns or a child table. */
export function wholeColumns({ level, options }: TableSpec, table: Table): { path: string; column: TableColumn }[] {
  return (level?.unfolded ?? []).flatMap((path) => {
    const isIts = (column: TableColumn): boolean => {
      const field = claimOf(column);
      if (field === undefined) return column.name === wantedName(path, options);
      // Under `json` a claim is the field's own name.
      return field === path || (column.name === field && flatName([field]) === path);
    };
    const column = table.columns.find((each) => each.base.name === 'jsonb' && isIts(each));
    return column ? [{ path, column }] : [];
  });
}

/** Whether a column of JSON has more than that of a placeholder can. True where the user may not look. */
export async function holdsValues(
  session: Session,
  sql: string,
  relation: Relation,
  column: TableColumn,
): Promise<boolean> {
  if (!relation.privileges.includes('SELECT') || (await mayHideRows(session, relation))) return true;
  const hasValue = `${identifier(column.name)}::text !~ '^(null|[[](null(, null)*)?[]])$'`;
  return (await session.rows(`select from ${sql} where ${hasValue} limit 1`)).length > 0;
}

function mayNest({ shape, isPlaceholder, isRescued }: DataType): boolean {
  if (shape.kind === 'array') return mayNest(shape.element);
  return shape.kind === 'struct' || shape.kind === 'map' || (shape.kind === 'any' && !isPlaceholder && !isRescued);
}

/** Throws if the table was written under another `nested`, so that old and new rows would have a field in different places. */
export async function checkNesting(
  session: Session,
  spec: TableSpec,
  { table: name }: TableName,
  relation: Relation,
  table: Table,
): Promise<void> {
  const { target, schema, options, claim } = spec;
  const whole = schema.fields
    .filter(({ type }) => mayNest(type))
    .map((field) => (options.nested === 'json' ? flatName([field.name]) : field.name));
  const spread = wholeColumns(spec, table);
  if (claim || whole.length + spread.length === 0) return;
  const sqlOf = (each: string): string => qualified({ schema: relation.schema, table: each });
  const children = await claimedChildren(session, { schema: relation.schema, table: name });
  const flat = table.columns.flatMap((column) => (column.name.includes('__') ? (claimOf(column) ?? []) : []));
  const holderOf = (path: string): string | undefined => {
    const child = children.find((each) => `${each.path}.`.startsWith(`${path}.`));
    if (child) return `the table ${quote(child.name)}`;
    return flat.some((each) => each.startsWith(`${path}.`)) ? 'a column for each of its fields' : undefined;
  };
  const refusal = (field: string, holder: string): ConfigError => {
    const drop = `DROP TABLE ${[name, ...children.map((child) => child.name)].map(sqlOf).join(', ')}`;
    return new ConfigError(
      `${printable(target)} keeps the field ${quote(field)} in ${holder}, and nested "${options.nested}" would write it elsewhere. Set nested and the field's type as they were, or copy everything again: run ${printable(drop)}, and reset the mark if there is one.`,
      { reason: 'nestedChanged', facts: { target, field } },
    );
  };
  for (const path of whole) if (holderOf(path)) throw refusal(path, holderOf(path)!);
  for (const { path, column } of spread) {
    if (!holderOf(path) && (await holdsValues(session, sqlOf(name), relation, column)))
      throw refusal(path, `the column ${quote(column.name)}`);
  }
}

/** The statements that give a table and its columns the names that `names` asks for, if they have the other style's. */
export function renamings({ options, claim }: TableSpec, plan: TablePlan): string[] {
  const { table, sql } = plan;
  if (!table) return [];
  const other = { ...options, names: options.names === 'keep' ? 'snake_case' : 'keep' } as const;
  const statements = allColumns(plan).flatMap(({ field, name, sql: column }) => {
    const wanted = wantedName(field.name, options);
    const isFree = wanted !== '' && !isTooLong(wanted) && !table.columns.some((each) => each.name === wanted);
    if (name === wanted || name !== wantedName(field.name, other) || !isFree) return [];
    return `ALTER TABLE ${sql} RENAME ${column} TO ${identifier(wanted)}`;
  });
  const name = claim && wantedChildName(claim, options);
  if (!name || name === claim.name || claim.name !== wantedChildName(claim, other) || isTooLong(name))
    return statements;
  const comment = `COMMENT ON TABLE ${sql} IS ${literal(childComment({ ...claim, name }))}`;
  return [...statements, comment, `ALTER TABLE ${sql} RENAME TO ${identifier(name)}`];
}

import { layoutOf, type Layout, type Level } from '../../nested/layout.js';
import { identifier } from '../../postgres/names.js';
import type { Field } from '../../schema/data-type.js';
import type { Schema } from '../../schema/schema.js';
import { t } from '../../schema/t.js';
import { ConfigError, WriteError, type ErrorDetails } from '../../support/errors.js';
import { plural, printable, quote, suggest } from '../../support/text.js';
import { worded, type Audience, type Wording } from '../../support/wording.js';
import { overwrites } from '../if-exists.js';
import { DELETED_AT } from '../options.js';
import type { Table, TableColumn } from './catalog.js';
import type { ChildClaim } from './children/claims.js';
import { AS_IT_IS, fitOf, type Fit } from './column-fit.js';
import { claimOf, nameColumns, type ColumnName } from './column-names.js';
import { columnTypeOf, type SentType } from './copy/column-types.js';
import type { TableSettings } from './options.js';
import { clashingForm, textFormOf } from './text-form.js';

export const MAX_COLUMNS = 1600;
const COPY_AGAIN =
  'Declare the field as before, or copy everything again: drop the table, and reset its mark if it has one';

/** A field and its column. */
export interface PlannedColumn {
  readonly field: Field;
  /** The field's place in the schema, and so in a row. */
  readonly index: number;
  readonly name: string;
  /** The name as SQL. */
  readonly sql: string;
  /** The type that we would give it, as SQL. */
  readonly definition: string;
  readonly sent: SentType;
  readonly fit: Fit;
  /** Undefined if it has yet to be made. */
  readonly existing: TableColumn | undefined;
  /** Why a column that has yet to be made gets another name than its field asks for. */
  readonly substituted: string | undefined;
}

/** How the rows of a schema lie in a table. */
export interface TablePlan {
  /** What messages call the table. */
  readonly target: string;
  /** Its name as SQL. */
  readonly sql: string;
  /** Undefined if it has yet to be made. */
  readonly table: Table | undefined;
  /** One for each field. */
  readonly columns: readonly PlannedColumn[];
  /** Those that identify a row. None for a frame without ids. */
  readonly ids: readonly PlannedColumn[];
  /** For windows of changes, if the table has that column or is to get it. */
  readonly deletedAt: PlannedColumn | undefined;
  /** Of an open table, in the order of `findChildren`. */
  readonly children?: readonly ChildPlan[];
}

/** An open child table. */
export interface ChildPlan {
  readonly spec: TableSpec;
  readonly plan: TablePlan;
  readonly isFormer: boolean;
  /** Whether this transaction has made or emptied it. */
  readonly beganEmpty: boolean;
}

/** What is to be written to a table, and how. */
export interface TableSpec {
  readonly target: string;
  /** A field for each column. */
  readonly schema: Schema;
  readonly options: TableSettings;
  readonly followsChanges: boolean;
  /** How the frame's batches become rows of `schema` and of child tables. Absent under `nested: 'json'`, and for a child. */
  readonly layout?: Layout;
  /** The part of a layout that this table holds. */
  readonly level?: Level;
  /** Set for a child table. */
  readonly claim?: ChildClaim;
}

/** `given` has the schema of the frame, and the result that of the table. */
export function flatSpec(given: TableSpec): TableSpec {
  const { target, schema, options } = given;
  if (options.nested === 'json') return given;
  const idFields = idFieldsIn(given);
  if (options.nested === 'tables' && idFields.length !== 1) {
    const fault = idFields.length === 0 ? 'these rows have no id' : 'idFieldList names several';
    throw new ConfigError(
      `${printable(target)}: under nested "tables" a child row names its parent by one id field, and ${fault}. Keep _id in the schema, name one field in idFieldList, or write with nested "columns".`,
      { reason: 'parentIdMissing', facts: { target } },
    );
  }
  const layout = layoutOf(schema, options.nested, idFields);
  return { ...given, schema: layout.root.schema, layout, level: layout.root };
}

/** The fields that identify a row. Throws for one that the schema lacks. */
export function idFieldsIn({ target, schema, options }: TableSpec): readonly string[] {
  const names = schema.fields.map(({ name }) => name);
  const missing = options.idFields?.find((name) => !names.includes(name));
  if (missing === undefined) return options.idFields ?? names.filter((name) => name === '_id');
  const remedy = names.includes(missing.split('.')[0])
    ? "A table's id is made of whole columns: give that value a field of its own, as with a pipeline."
    : suggest(missing, names);
  throw new WriteError(
    `${printable(target)}: idFieldList names ${quote(missing)}, which the schema lacks, so every row would be refused. ${remedy}`,
    { target, written: 0 },
  );
}

export function useFewerColumns({ isJob }: Audience): string {
  return `Gather fields under one ${isJob ? 'map' : 't.map()'}, which becomes one jsonb column, or ${isJob ? 'declare' : 'select'} fewer`;
}

/** The statement that gives a column our type. By way of text any type converts, and no value is rounded. */
export function retyping(table: string, { sql, definition }: Pick<PlannedColumn, 'sql' | 'definition'>): string {
  return printable(
    `ALTER TABLE ${table} ALTER COLUMN ${sql} TYPE ${definition} USING ${sql}::text::${definition.replace(/ collate .*/, '')}`,
  );
}

/** Its `fit` is that of a column which we make. */
export function columnFor(
  field: Field,
  index: number,
  { name, substituted }: ColumnName,
  isId: boolean,
  existing: TableColumn | undefined,
): PlannedColumn {
  const sent = columnTypeOf(field.type, isId);
  const definition = sent.collation ? `${sent.sql} collate "${sent.collation}"` : sent.sql;
  return { field, index, name, substituted, sql: identifier(name), definition, sent, existing, fit: AS_IT_IS };
}

/** Changes nothing. Throws if the table cannot hold the schema's values as they are. */
export function planTable(spec: TableSpec, sql: string, table: Table | undefined): TablePlan {
  const { target, schema, options, followsChanges } = spec;
  const refusal = (fault: Wording, details?: ErrorDetails): Error =>
    new ConfigError((audience) => `${printable(target)}: ${worded(fault, audience)}.`, details);
  if (schema.fields.length === 0)
    throw refusal('the schema has no fields, so there is no column to write. Declare some');
  const idFields = idFieldsIn(spec);
  const existing = new Map(table?.columns.map((column) => [column.name, column]));
  const mayMark = followsChanges && !schema.fields.some(({ name }) => name === DELETED_AT);
  const fields = mayMark ? [...schema.fields, { name: DELETED_AT, type: t.timestamp() }] : schema.fields;
  const fieldNames = fields.map(({ name }) => name);
  const names = nameColumns(fieldNames, options, table?.columns ?? []);

  const plan = (field: Field, index: number): PlannedColumn => {
    const { name } = names[index];
    const isId = idFields.includes(field.name);
    const column = columnFor(field, index, names[index], isId, existing.get(name));
    if (!column.existing) return column;
    const { base, declared, isGenerated, isAlwaysIdentity } = column.existing;
    const misfit = (fault: Wording): Error =>
      refusal(fault, { reason: 'columnMismatch', facts: { target, field: field.name, column: name } });
    const alter = printable(`ALTER TABLE ${sql} ALTER COLUMN ${column.sql}`);
    if (isGenerated || (isAlwaysIdentity && !isId)) {
      throw misfit(
        ({ isJob }) =>
          `the column ${quote(name)} is generated, so it cannot take the field ${quote(field.name)}. Leave the field out ${isJob ? 'of the schema' : 'with select'}, or run: ${alter} ${isGenerated ? 'DROP EXPRESSION' : 'SET GENERATED BY DEFAULT'}`,
      );
    }
    // The text of such an id is no JSON.
    const fit = isId && base.name === 'jsonb' ? undefined : fitOf(field.type, column.sent, base);
    const held = overwrites(options.ifExists) ? undefined : clashingForm(column.existing, field.type);
    if (fit && held) {
      throw misfit(
        `the column ${quote(name)} holds ${held}, and the field ${quote(field.name)} is now ${field.type}, which is written as ${textFormOf(field.type)}, so old and new values would not compare. ${COPY_AGAIN}`,
      );
    }
    if (fit) return { ...column, fit };
    // Only whole numbers keep their spelling, so after a change of type no other id would match its row.
    if (isId && textFormOf(field.type) === 'JSON text' && !/^(int[248]|jsonb)$/.test(base.name)) {
      throw misfit(
        `the column ${quote(name)} is ${printable(declared)}, and the id ${quote(field.name)} is ${field.type}, which needs a column of text and would match none of the ids there. ${COPY_AGAIN}`,
      );
    }
    throw misfit(
      ({ isJob }) =>
        `the column ${quote(name)} is ${printable(declared)}, which would not hold every ${field.type} of the field ${quote(field.name)} unchanged. ${isJob ? 'Declare another type' : 'Cast the field'}, or run: ${retyping(sql, column)}`,
    );
  };

  const columns = schema.fields.map(plan);
  const mark = mayMark ? existing.get(names.at(-1)!.name) : undefined;
  const hasMark = mayMark && (options.onDelete === 'mark' || mark?.base.name.startsWith('timestamp'));
  const deletedAt = hasMark ? plan(fields.at(-1)!, columns.length) : undefined;
  const ids = idFields.map((name) => columns.find(({ field }) => field.name === name)!);
  const planned = { target, sql, table, columns, ids, deletedAt };
  const count = existing.size + missingColumns(planned).length;
  if (count > MAX_COLUMNS) {
    throw refusal(
      (audience) =>
        `it would have ${plural(count, 'column')}, and PostgreSQL allows ${plural(MAX_COLUMNS, 'column')}. ${useFewerColumns(audience)}`,
    );
  }
  return planned;
}

export function addingKey({ sql, ids }: TablePlan): string {
  return `alter table ${sql} add primary key (${ids.map((id) => id.sql).join(', ')})`;
}

export function allColumns({ columns, deletedAt }: TablePlan): readonly PlannedColumn[] {
  return deletedAt ? [...columns, deletedAt] : columns;
}

export function missingColumns(plan: TablePlan): PlannedColumn[] {
  return allColumns(plan).filter(({ existing }) => !existing);
}

/**
 * The columns of fields that the schema no longer has, which `replace` sets to null. A column that no field has claimed
 * is the user's own, and what it holds is nowhere else.
 */
export function formerColumns(plan: TablePlan): TableColumn[] {
  const written = new Set(allColumns(plan).map(({ name }) => name));
  return (plan.table?.columns ?? []).filter(
    (column) => claimOf(column) !== undefined && !written.has(column.name) && !column.isRequired && !column.hasDefault,
  );
}

/** Whether the column holds different texts equal. */
export function foldsText({ existing }: PlannedColumn): boolean {
  return existing !== undefined && (existing.base.name === 'citext' || existing.foldingCollation !== null);
}

/** Whether two values are equal in the column exactly when we send the same bytes for them. */
export function isBytewise(column: PlannedColumn): boolean {
  const { name, isArray } = column.sent;
  return !foldsText(column) && !isArray && !['numeric', 'float4', 'float8', 'jsonb'].includes(name);
}

/** What the table's indexes do for its ids. A table that we make has a primary key. */
export function keyOf({ table, ids }: TablePlan): { isIndexed: boolean; isUnique: boolean; names: string[] } {
  if (!table) return { isIndexed: true, isUnique: true, names: [] };
  const isId = (column: string | null): boolean => ids.some(({ name }) => name === column);
  const keys = table.indexes.filter(({ isUnique, columns }) => isUnique && columns.every(isId));
  const leads = table.indexes.some(({ columns }) =>
    ids.every(({ name }) => columns.slice(0, ids.length).includes(name)),
  );
  return {
    isIndexed: !table.hasChildTables && (leads || keys.length > 0),
    isUnique: !table.hasChildTables && keys.some(({ isImmediate }) => isImmediate),
    names: keys.map(({ name }) => name),
  };
}

import type { TableName } from '../../../postgres/names.js';
import type { DataType } from '../../../schema/data-type.js';
import type { Schema } from '../../../schema/schema.js';
import { t } from '../../../schema/t.js';
import { plural, printable, quote } from '../../../support/text.js';
import { worded, type Wording } from '../../../support/wording.js';
import type { Obstacle } from '../../evolution.js';
import { describeTable, findRelation, mayHideRows, type Relation, type Table, type TableColumn } from '../catalog.js';
import { checkNesting, holdsValues, wholeColumns } from '../changed-options.js';
import { fitOf } from '../column-fit.js';
import { claimOf, nameColumns } from '../column-names.js';
import { claims, commenting } from '../open-table.js';
import { columnFor, idFieldsIn, MAX_COLUMNS, useFewerColumns, type PlannedColumn, type TableSpec } from '../plan.js';
import { isTable, sqlNameOf } from '../resolve.js';
import type { Session } from '../session.js';
import { clashingForm, commentAfterRetyping } from '../text-form.js';
import { conversionOf, isWhole, type Conversion } from './conversions.js';
import { dependentsOf } from './dependents.js';

/** What one field needs of its table. */
export interface Step {
  readonly column: PlannedColumn;
  /** Clauses of `ALTER TABLE`. */
  readonly clauses: readonly string[];
  /** Statements that follow it. */
  readonly after: readonly string[];
  readonly obstacle?: Obstacle;
}

export interface Evolution {
  /** As SQL. */
  readonly table: string;
  readonly steps: readonly Step[];
}

export function obstacleFor(
  target: string,
  { field }: PlannedColumn,
  reason: Obstacle['reason'],
  why: Wording,
): Obstacle {
  const fact = `${printable(target)} cannot take the field ${quote(field.name)} as ${field.type}`;
  return { field: field.name, reason, message: (audience) => `${fact}: ${worded(why, audience)}.` };
}

/** Whether it is a column of numbers that tidemark has made, and that keeps its values in its field's type. */
export function isOwnNumber(column: PlannedColumn): boolean {
  const { existing } = column;
  if (!existing || claimOf(existing) === undefined) return false;
  return (
    /^(integer|bigint|double precision)(\[\])?$/.test(existing.declared) && !conversionOf(column, existing).hasValue
  );
}

/** What the table lacks for the spec's schema. Undefined if there is no table. It changes nothing. */
export async function planEvolution(
  session: Session,
  spec: TableSpec,
  name: TableName,
  declared: Schema,
  mayChange: (column: PlannedColumn) => boolean = () => true,
): Promise<Evolution | undefined> {
  const relation = await findRelation(session, name);
  if (!relation || !isTable(relation)) return undefined;
  const sql = sqlNameOf(relation, name);
  const table = await describeTable(session, relation);
  await checkNesting(session, spec, name, relation, table);
  const planner = new StepPlanner(session, spec.target, sql, relation, table);
  const { fields } = spec.schema;
  const ids = idFieldsIn(spec);
  const names = nameColumns(
    fields.map((field) => field.name),
    spec.options,
    table.columns,
  );
  const declaredTypes = new Map(declared.fields.map((field) => [field.name, field.type]));
  const existing = new Map(table.columns.map((column) => [column.name, column]));
  const steps: Step[] = [];
  for (const [index, field] of fields.entries()) {
    const isId = ids.includes(field.name);
    const column = columnFor(field, index, names[index], isId, existing.get(names[index].name));
    if (!mayChange(column)) continue;
    const step = column.existing
      ? await planner.change(column, column.existing, declaredTypes.get(field.name), isId)
      : planner.add(column);
    if (step) steps.push(step);
  }
  for (const { path, column: whole } of wholeColumns(spec, table)) {
    const column = columnFor({ name: path, type: t.any() }, -1, whole, false, whole);
    if (mayChange(column)) steps.push(...(await planner.dropPlaceholder(column, whole)));
  }
  return { table: sql, steps };
}

class StepPlanner {
  private added = 0;

  constructor(
    private readonly session: Session,
    private readonly target: string,
    private readonly sql: string,
    private readonly relation: Relation,
    private readonly table: Table,
  ) {}

  add(column: PlannedColumn): Step {
    if (this.table.columns.length + ++this.added <= MAX_COLUMNS)
      return this.step(column, [`ADD COLUMN ${column.sql} ${column.definition}`], claims(this.sql, [column]));
    const limit = `PostgreSQL allows ${plural(MAX_COLUMNS, 'column')}`;
    return this.blocked(column, 'tooManyColumns', (audience) => `${limit}. ${useFewerColumns(audience)}`);
  }

  /** For a placeholder that has become columns or a child table. Its column stays if anything needs it. */
  async dropPlaceholder(column: PlannedColumn, existing: TableColumn): Promise<Step[]> {
    const { session, relation, table } = this;
    if (!relation.isOwned || claimOf(existing) === undefined) return [];
    const strict = { keepsExpressions: false, keepsForeignKeys: false };
    if ((await dependentsOf(session, table, column.name, strict)).length > 0) return [];
    if (await holdsValues(session, this.sql, relation, existing)) return [];
    return [this.step(column, [`DROP COLUMN ${column.sql}`], [])];
  }

  /** What a user has chosen for a column stays, unless the field has outgrown its `declared` type. */
  async change(
    column: PlannedColumn,
    existing: TableColumn,
    declared: DataType | undefined,
    isId: boolean,
  ): Promise<Step | undefined> {
    const { field, sql, sent } = column;
    const { base } = existing;
    const named = `the column ${quote(column.name)}`;
    if (existing.isGenerated || (existing.isAlwaysIdentity && !isId))
      return this.blocked(column, 'columnMismatch', `${named} is generated. Rename it`);
    const isRelaxed = existing.isRequired && !isId && field.type.mayLackValue && !declared?.mayLackValue;
    const relaxing = isRelaxed ? [`ALTER COLUMN ${sql} DROP NOT NULL`] : [];
    const keeping = isRelaxed ? this.step(column, relaxing, []) : undefined;

    const hasChanged = String(declared) !== String(field.type);
    const isOurs = claimOf(existing) !== undefined;
    const fit =
      (isId && base.name === 'jsonb') || clashingForm(existing, field.type) ? undefined : fitOf(field.type, sent, base);
    const conversion = conversionOf(column, existing);
    // A placeholder's jsonb could hold a string or an integer, but is to get its true type.
    const isUntyped = isOurs && base.name === 'jsonb' && sent.name !== 'jsonb';
    const isTooSmall = fit?.exceeds && !conversion.hasValue && (isOurs || hasChanged);
    if (fit && !isUntyped && !isTooSmall) return keeping;

    if (conversion.hasValue && !isOurs && !declared) {
      const why = `${named} is ${printable(existing.declared)}, and tidemark did not make it. Rename it`;
      return this.blocked(column, 'columnMismatch', why);
    }
    if (await this.mayHaveValues(conversion)) {
      if (fit) return keeping;
      const remedy = isId ? 'drop the table, and reset its mark' : 'drop that column, and resync the stream';
      const why = `${named} is ${printable(existing.declared)} and has values, which would not be kept. To copy them anew, ${remedy}`;
      return this.blocked(column, 'columnMismatch', why);
    }
    const dependents = await dependentsOf(this.session, this.table, column.name, {
      keepsExpressions: !conversion.hasValue,
      keepsForeignKeys: isWhole(base) && isWhole(sent),
    });
    if (dependents.length > 0) {
      const why = `${named} must become ${conversion.type}, and is held by ${printable(dependents.join(' and '))}. Remove that until the column has changed`;
      return this.blocked(column, 'columnInUse', why);
    }
    const comment = commentAfterRetyping(existing, field.type, sent);
    const after = [
      ...(conversion.correction ? [`update ${this.sql} set ${conversion.correction}`] : []),
      ...(comment === undefined ? [] : [commenting(this.sql, column, comment)]),
    ];
    return this.step(
      column,
      [`ALTER COLUMN ${sql} TYPE ${conversion.type} USING ${conversion.using}`, ...relaxing],
      after,
    );
  }

  /** True where the user may not see every row. */
  private async mayHaveValues({ hasValue }: Conversion): Promise<boolean> {
    if (!hasValue) return false;
    if (!this.relation.privileges.includes('SELECT') || (await mayHideRows(this.session, this.table))) return true;
    return (await this.session.rows(`select from ${this.sql} where ${hasValue} limit 1`)).length > 0;
  }

  private step(column: PlannedColumn, clauses: string[], after: string[]): Step {
    if (this.relation.isOwned) return { column, clauses, after };
    const statements = [
      `ALTER TABLE ${this.sql} ${clauses.join(', ')}`,
      ...after.filter((next) => next.startsWith('comment')),
    ];
    const why = `only its owner may change it. Have the owner run: ${printable(statements.join('; ').replaceAll('\n', '\\n'))}`;
    return this.blocked(column, 'privilegeMissing', why);
  }

  private blocked(column: PlannedColumn, reason: Obstacle['reason'], why: Wording): Step {
    return { column, clauses: [], after: [], obstacle: obstacleFor(this.target, column, reason, why) };
  }
}

import { identifier } from '../../postgres/names.js';
import type { TableColumn } from './catalog.js';
import { formOf } from './compare/forms.js';
import type { TableSettings } from './options.js';
import { formerColumns, isBytewise, keyOf, type PlannedColumn, type TablePlan } from './plan.js';
import type { Rows } from './rows.js';
import type { Session } from './session.js';
import { Stage, type Staged } from './stage.js';

/** What the server says of some rows before they are written. */
export interface RowMatches {
  /** The rows whose id the table has. */
  readonly matched: readonly number[];
  /** Each row whose id comes again, with the last row of that id. The latest comes first. */
  readonly repeats: readonly (readonly [row: number, last: number])[];
}

/** SQL that is true where the row `t` of the table has the id of the staged row. */
export function sameId(
  plan: TablePlan,
  stage: Pick<Staged, 'value'>,
  ids: readonly PlannedColumn[] = plan.ids,
): string {
  const { isIndexed } = keyOf(plan);
  // `= any` cannot be hashed, so each row is looked up in the index. Otherwise each chunk might scan the whole table.
  const equals = (id: PlannedColumn): string =>
    isIndexed && !id.sent.isArray ? `any(array[${stage.value(id)}])` : stage.value(id);
  return ids.map((id) => `t.${id.sql} ${operatorFor(id)} ${equals(id)}`).join(' and ');
}

/** The operators of an extension's type are found only if its schema is on the search path. */
export function operatorFor({ existing }: PlannedColumn): string {
  const base = existing?.base;
  return base?.name === 'citext' && !base.isArray ? `operator(${base.sql.replace(/citext$/, '=')})` : '=';
}

/** A column's type beneath any domains, as SQL. */
export function typeOf({ base }: TableColumn): string {
  return `${base.sql}${base.isArray ? '[]' : ''}`;
}

/** The statements that write rows to one table. */
export class Statements {
  /** What an update sets to null. */
  private readonly cleared: readonly string[];
  private readonly updated: readonly PlannedColumn[];

  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
    { operationType }: TableSettings,
    updatesId: boolean = false,
  ) {
    const { columns, ids, deletedAt } = plan;
    const lost = operationType === 'replace' ? formerColumns(plan) : [];
    this.cleared = [...new Set([...lost.map(({ name }) => identifier(name)), ...(deletedAt ? [deletedAt.sql] : [])])];
    // An id takes its row's form, as 1.0 for 1. Under other id fields `_id` is written only on insert.
    const updated = columns.filter((column) =>
      ids.includes(column)
        ? !isBytewise(column) && !column.existing?.isAlwaysIdentity
        : updatesId || column.field.name !== '_id',
    );
    // Whoever writes a row's children must hold its lock, even with nothing else to set.
    const isBareParent = updated.length === 0 && Boolean(plan.children?.length);
    this.updated = isBareParent ? ids.filter(({ existing }) => !existing?.isAlwaysIdentity) : updated;
  }

  /** False if a row that matches has nothing to set. */
  get canUpdate(): boolean {
    return this.updated.length + this.cleared.length > 0;
  }

  /** Gives the number of rows that went in. */
  async insert(rows: Rows): Promise<number> {
    const { sql: table, columns } = this.plan;
    if (rows.count === 0) return 0;
    const names = columns.map(({ sql }) => sql).join(', ');
    if (this.plan.table?.takesCopy !== false && columns.every(({ fit }) => fit.isDirect))
      return this.session.copy(`copy ${table} (${names}) from stdin (format binary)`, rows.toCopy());
    const stage = new Stage(rows);
    const values = columns.map((column) => stage.value(column)).join(', ');
    const text = `insert into ${table} (${names}) overriding system value select ${values} from ${stage.from} order by s.n`;
    return (await this.session.runWithRows(text, stage.values)).rowCount!;
  }

  /** False if the table has not taken each row as it came. */
  async update(rows: Rows): Promise<boolean> {
    if (rows.count === 0 || !this.canUpdate) return true;
    const stage = new Stage(rows);
    const { rowCount } = await this.session.runWithRows(this.updating(stage), stage.values);
    // A trigger that returns the old row is counted, and one that passes over an equal row is not.
    return this.plan.table?.hasHooks ? !(await this.anyDiffers(rows)) : rowCount! >= rows.count;
  }

  /** For a table with a unique id. Gives the rows that were not written: the new ones, and any whose id came twice. */
  async updateKnown(rows: Rows): Promise<Rows> {
    const stage = new Stage(rows);
    const text = `with done as (${this.updating(stage)} returning s.n)
      select count(*)::int as count, case when count(*) < ${rows.count} then json_agg(n) end as done from done`;
    const result = await this.session.runWithRows(text, stage.values);
    const [{ count, done }] = result.rows as { count: number; done: number[] | null }[];
    if (count === 0) return rows;
    const written = new Set(done);
    return rows.pick((row) => count < rows.count && !written.has(row));
  }

  /** For a table with a unique id. The counts fall short of `count`, the staged rows, if an id came twice. */
  async upsertStaged(stage: Staged, count: number): Promise<{ updated: number; inserted: number }> {
    const { session, plan } = this;
    const updated = (await session.run(this.updating(stage))).rowCount!;
    if (updated === count) return { updated, inserted: 0 };
    const [names, values] = [plan.columns.map(({ sql }) => sql), plan.columns.map((column) => stage.value(column))];
    const { rowCount } = await session.run(
      `insert into ${plan.sql} (${names.join(', ')}) overriding system value select ${values.join(', ')} from ${stage.from}
      where (select true from ${plan.sql} t where ${sameId(plan, stage)} limit 1) is null`,
    );
    return { updated, inserted: rowCount! };
  }

  /** The server compares the ids, since only it knows what its types and collations hold equal. */
  async findMatches(rows: Rows): Promise<RowMatches> {
    const { plan } = this;
    const stage = new Stage(rows);
    const ids = plan.ids.map((id) => {
      const collation = id.existing?.foldingCollation;
      return collation ? `(${stage.value(id)}) collate ${collation}` : stage.value(id);
    });
    const match = `select true from ${plan.sql} t where ${sameId(plan, stage)}`;
    // The planner may turn `exists` into any join, but runs the other form once for each row.
    const isKnown = keyOf(plan).isIndexed ? `(${match} limit 1)` : `exists(${match})`;
    const [matches] = await this.session.rows<RowMatches>(
      `select coalesce((select json_agg(s.n) from ${stage.from} where ${isKnown}), '[]') as matched,
        coalesce((select json_agg(array[n, last] order by n desc)
          from (select s.n, max(s.n) over (partition by ${ids.join(', ')}) as last from ${stage.from}) ranked where n < last), '[]') as repeats`,
      stage.values,
    );
    return matches;
  }

  /** The first value that its column is too small for. */
  async findExcess(rows: Rows): Promise<{ row: number; column: PlannedColumn } | undefined> {
    const stage = new Stage(rows);
    const { columns } = this.plan;
    const cases = columns.flatMap((column) =>
      column.fit.exceeds ? `when ${column.fit.exceeds(stage.sent(column))} then ${column.index}` : [],
    );
    if (cases.length === 0) return undefined;
    const [found] = await this.session.rows<{ n: number; index: number }>(
      `select * from (select s.n, case ${cases.join(' ')} end as index from ${stage.from}) checked where index is not null order by n limit 1`,
      stage.values,
    );
    return found && { row: found.n, column: columns[found.index] };
  }

  /** Whether the table holds other values for any of these rows than an update sets. */
  private async anyDiffers(rows: Rows): Promise<boolean> {
    const { plan } = this;
    const stage = new Stage(rows);
    const tests = this.updated
      .filter(({ existing }) => existing)
      .map((column) => {
        const { wanted, held } = formOf(column);
        return `(${wanted}::text collate "C" is distinct from ${held}::text collate "C" and not ${stage.lacks(column) ?? 'false'})`;
      });
    if (plan.deletedAt) tests.push(`t.${plan.deletedAt.sql} is not null`);
    const isSame = sameId(plan, { value: ({ fit, index }) => fit.convert(`s.c${index}`) });
    const query = `select from ${stage.asColumns(plan.columns)} join ${plan.sql} t on ${isSame} where ${tests.join(' or ') || 'false'} limit 1`;
    return (await this.session.rows(query, stage.values)).length > 0;
  }

  private updating(stage: Staged): string {
    const settings = this.updated.map((column) => {
      const [value, lacks] = [stage.value(column), stage.lacks(column)];
      if (!lacks) return `${column.sql} = ${value}`;
      // Both branches need one type, or the server would convert the value that is to stay.
      const base = column.existing?.base;
      const typed = base ? `(${value})::${typeOf(column.existing!)}` : value;
      const kept = base?.hasDomainItems ? `t.${column.sql}::${base.sql}[]` : `t.${column.sql}`;
      return `${column.sql} = case when ${lacks} then ${kept} else ${typed} end`;
    });
    const all = [...settings, ...this.cleared.map((sql) => `${sql} = null`)].join(', ');
    const isSame = sameId(this.plan, stage);
    return `update ${this.plan.sql} t set ${all} from ${stage.from} where ${isSame}`;
  }
}

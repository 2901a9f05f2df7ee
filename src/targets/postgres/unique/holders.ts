import { identifier } from '../../../postgres/names.js';
import type { TableColumn } from '../catalog.js';
import { formOf, idTextOf } from '../compare/forms.js';
import type { TablePlan } from '../plan.js';
import type { Rows } from '../rows.js';
import { Refusal, type Session } from '../session.js';
import { Stage } from '../stage.js';
import { operatorFor, sameId, typeOf } from '../statements.js';
import { mentions, type UniqueIndex, type UniqueRules } from './indexes.js';

/** A row that cannot be written while another has its value. */
export interface Conflict {
  readonly row: number;
  /** The id of the table's row that has the value, as `idTextOf` gives it. Null for an earlier one of the same rows. */
  readonly holder: string | null;
}

/** Finds the rows that are in the way of others. */
export class Holders {
  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
    readonly rules: UniqueRules,
  ) {}

  /** The columns that an index reads, also by way of a generated one. */
  columnsOf({ keys, predicate }: UniqueIndex): TableColumn[] {
    const { columns } = this.rules;
    const own = [...keys.map(({ sql }) => sql), predicate].join(' ');
    const all = [own, ...columns.filter((each) => mentions(own, each)).map((each) => each.expression)].join(' ');
    const names = columns.filter((each) => mentions(all, each)).map(({ name }) => name);
    return this.plan.table!.columns.filter(({ name }) => names.includes(name));
  }

  /**
   * It cannot foresee what a trigger makes of a row, so it may miss some. The holders are locked, so that no other writer
   * gives one a newer version than we are about to read.
   */
  async find(index: UniqueIndex, rows: Rows): Promise<Conflict[]> {
    const { plan, session } = this;
    const { keys, predicate, areNullsEqual, tableOid } = index;
    const stage = new Stage(rows);
    const ids = plan.ids.map((id, i) => `${stage.value(id)} as id${i}`);
    const wanted = `select s.n, ${ids}, k.* from ${this.asWritten(index, stage)} k`;
    const names = keys.map((_, i) => `key${i}`);
    const isSame = keys.map(({ sql, equals }, i) => {
      const isEqual = `(${sql}) ${equals} w.key${i}`;
      return areNullsEqual ? `(${isEqual} or ((${sql}) is null and w.key${i} is null))` : isEqual;
    });
    const isOwn = plan.ids.map((id, i) => `t.${id.sql} ${operatorFor(id)} w.id${i}`).join(' and ');
    const form = formOf(plan.ids[0]);
    const text = `with wanted as materialized (${wanted})
      select n as row, holder from wanted w, lateral (
        select ${idTextOf(form, form.held)} as holder from ${plan.sql} t
        where ${isSame.join(' and ')} and ${predicate} and not (${isOwn}) ${tableOid ? `and t.tableoid = ${tableOid}` : ''}
        for no key update) holders
      union all
      select n, null from (select n, row_number() over (partition by ${names} order by n) as nth from wanted
        where ${areNullsEqual} or num_nulls(${names}) = 0) ranked where nth > 1`;
    const found = await session.attempt(() => session.rows<Conflict>(text, stage.values));
    return found instanceof Refusal ? [] : found;
  }

  /** What follows `FROM`: each staged row that the index would cover, beside its keys. */
  private asWritten(index: UniqueIndex, stage: Stage): string {
    const { plan } = this;
    const columns = this.columnsOf(index);
    const expressionOf = ({ name }: TableColumn): string =>
      this.rules.columns.find((each) => each.name === name)!.expression ?? 'null';
    const valueOf = (column: TableColumn): string => {
      const old = `old.${identifier(column.name)}::${typeOf(column)}`;
      const planned = plan.columns.find(({ existing }) => existing === column);
      if (column === plan.deletedAt?.existing) return `null::${typeOf(column)}`;
      if (!planned) return `case when old.xmin then ${old} else (${expressionOf(column)})::${typeOf(column)} end`;
      return `case when ${stage.lacks(planned) ?? 'false'} then ${old} else (${stage.value(planned)})::${typeOf(column)} end`;
    };
    const stored = columns
      .filter((each) => !each.isGenerated)
      .map((each) => `${valueOf(each)} as ${identifier(each.name)}`);
    const generated = columns
      .filter((each) => each.isGenerated)
      .map((each) => `${expressionOf(each)} as ${identifier(each.name)}`);
    const keys = index.keys.map(({ sql }, i) => `${sql} as key${i}`);
    const old = `select t.*, true as xmin from ${plan.sql} t where ${sameId(plan, stage)} limit 1`;
    return `${stage.from} left join lateral (${old}) old on true cross join lateral (
      select ${keys} from (select ${['*', ...generated]} from (select ${stored}) stored) whole where ${index.predicate})`;
  }
}

import { identifier } from '../../../postgres/names.js';
import { overwrites } from '../../if-exists.js';
import type { RowName } from '../../comparison.js';
import { claimOf } from '../column-names.js';
import { formerColumns, keyOf, type PlannedColumn, type TableSpec, type TablePlan } from '../plan.js';
import { operatorFor } from '../statements.js';
import { formOf, identityOf, idTextOf, type Form } from './forms.js';
import { frameTable, keepsLacking } from './frame-table.js';

/** A value that both sides have. */
export interface Cell extends Form {
  readonly field: string;
  /** SQL that is true where the frame's row `s` leaves the table's value as it is. */
  readonly stays?: string;
}

export type Side = 'wanted' | 'held';

/** Whether the writer gives a row its `_id` only once, so that a different `_id` is no difference. */
export function keepsFirstId({ options }: TableSpec, { ids }: TablePlan): boolean {
  const isOtherId = ids.length > 0 && !ids.some(({ field }) => field.name === '_id');
  return isOtherId && options.operationType !== 'insert' && !overwrites(options.ifExists);
}

/** SQL for the rows of a frame, as `s`, and those of its table, as `t`. Any statement made of it takes `values`. */
export class Sides {
  readonly cells: readonly Cell[];
  readonly ids: readonly Form[];
  readonly values: unknown[];
  /** Whether the writer makes one row of all that share an id. */
  readonly merges: boolean;
  private readonly keyIds: readonly Form[];
  private readonly keys: readonly string[] | undefined;

  /** With `child`, the index of a child table, a row has the `key` of its document. */
  constructor(
    readonly spec: TableSpec,
    readonly plan: TablePlan,
    only: readonly RowName[] | undefined,
    private readonly child?: number,
  ) {
    const compared = plan.columns.filter(({ field }) => field.name !== '_id' || !keepsFirstId(spec, plan));
    // A child row is never updated, but written anew.
    const isChild = child !== undefined;
    const former = isChild || spec.options.operationType === 'replace' ? formerColumns(plan) : [];
    this.cells = [
      ...compared.map((column) => ({
        ...formOf(column),
        field: column.field.name,
        ...(keepsLacking(spec) && { stays: `get_bit(s.lacks, ${column.index}) = 1` }),
      })),
      ...former.map((column) => ({
        field: claimOf(column)!,
        name: 'text',
        isArray: false,
        wanted: '(null::text collate "C")',
        held: `(t.${identifier(column.name)}::text collate "C")`,
      })),
    ];
    this.merges = spec.options.operationType !== 'insert';
    this.ids = plan.ids.map(formOf);
    this.keyIds = isChild ? this.ids.slice(0, 1) : this.ids;
    this.keys = only && [...new Set(only.map(({ key }) => key))];
    this.values = this.keys ? [this.keys] : [];
  }

  identities(side: Side): string[] {
    return this.ids.map((id) => identityOf(id, id[side]));
  }

  get isPair(): string {
    const held = this.identities('held');
    const matches = this.identities('wanted').map((id, i) => `${id} = ${held[i]}`);
    return matches.join(' and ');
  }

  /** A row's `key`, if rows have ids. */
  key(side: Side): string {
    return `to_json(array[${this.keyIds.map((id) => `${identityOf(id, id[side])}::text`)}])::text collate "C"`;
  }

  idTexts(side: Side): string {
    return `array[${this.keyIds.map((id) => `${idTextOf(id, id[side])} collate "C"`)}]`;
  }

  /** What rows share exactly if all their values are the same. */
  digest(side: Side): string {
    return `sha256(record_send(row(${this.cells.map((cell) => cell[side])})))`;
  }

  /** SQL that is true where the frame's row `s` leaves its rows in a child table as they are. */
  keepsChild(child: number): string {
    const { spec } = this;
    const isFormer = child >= spec.layout!.children.length;
    if (isFormer) return String(spec.options.operationType !== 'replace');
    return keepsLacking(spec) ? `get_bit(s.lacks, ${spec.schema.fields.length + child}) = 1` : 'false';
  }

  /** SQL that is true for the key of a row that is looked at. */
  isChosen(key: string): string {
    return this.keys ? `${key} in (select unnest($1::text[]))` : 'true';
  }

  get wanted(): string {
    const isChosen = this.ids.length > 0 ? this.isChosen(this.key('wanted')) : 'true';
    return `(select s.*, true as found from ${frameTable(this.child)} s where ${isChosen}) s`;
  }

  /** Without the rows that are marked as deleted. */
  get held(): string {
    const { deletedAt } = this.plan;
    return this.heldWhere(deletedAt?.existing ? `t.${deletedAt.sql} is null` : 'true');
  }

  /** `xmin` is true for each row, and `tableoid` and `ctid` say where it lies. No column has these names. */
  heldWhere(condition: string): string {
    const { plan, keys, ids } = this;
    if (!plan.table) return '(select true as xmin, 0::oid as tableoid, null::tid as ctid where false) t';
    const select = `select t.*, true as xmin, t.tableoid, t.ctid from ${plan.sql} t where ${condition}`;
    if (!keys || ids.length === 0) return `(${select}) t`;
    const hasNull = keys.some((key) => (JSON.parse(key) as unknown[]).includes(null));
    if (hasNull || !keyOf(plan).isIndexed || plan.ids.some(({ existing }) => !existing || existing.base.isEnum))
      return `(${select} and ${this.isChosen(this.key('held'))}) t`;
    const matches = this.keyIds.map((id, i) => this.lookUp(plan.ids[i], id, `(k.key::json ->> ${i})`));
    // The offset keeps the planner from any other way than one look into the index for each key.
    return `(select t.* from unnest($1::text[]) k(key),
      lateral (${select} and ${matches.join(' and ')} and ${this.key('held')} = k.key offset 0) t) t`;
  }

  private lookUp(id: PlannedColumn, { name }: Form, text: string): string {
    const { base } = id.existing!;
    return `t.${id.sql} ${operatorFor(id)} ${text}::${name === 'text' ? base.sql : `pg_catalog.${name}`}`;
  }
}

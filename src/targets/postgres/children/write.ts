import type { Log } from '../../../support/logger.js';
import { Interceptions } from '../interceptions.js';
import { addingKey, type ChildPlan, type PlannedColumn, type TablePlan, type TableSpec } from '../plan.js';
import { isPublished } from '../publications.js';
import type { ChildRows, Rows } from '../rows.js';
import type { Session } from '../session.js';
import { Stage } from '../stage.js';
import { sameId, Statements, type RowMatches } from '../statements.js';

/** What an upsert has found out about its rows. */
interface Upsert {
  readonly repeats: RowMatches['repeats'];
  isWritten(row: number): boolean;
}

const EACH_ONCE: Upsert = { repeats: [], isWritten: () => true };

/** Of each id that was written, the last row that has the array. */
function lastWithArray(parents: Rows, lacks: ChildRows['lacks'], { repeats, isWritten }: Upsert): Rows {
  const hasArray = (row: number): boolean => !lacks?.[parents.places[row]];
  const outdated = new Set<number>();
  const found = new Set<number>();
  for (const [row, last] of repeats) {
    if (hasArray(last) || found.has(last)) outdated.add(row);
    else if (hasArray(row)) found.add(last);
  }
  return parents.pick((row) => isWritten(row) && hasArray(row) && !outdated.has(row));
}

function rowsUnder(parents: Rows, { rows, starts }: ChildRows): Rows {
  if (parents.count === starts.length - 1) return rows;
  const chosen = new Uint8Array(rows.count);
  for (const place of parents.places) chosen.fill(1, starts[place], starts[place + 1]);
  return rows.pick((row) => chosen[row] === 1);
}

/**
 * Keeps the child tables in step with the rows of their parent. Each call follows the parent's statement, whose locks
 * order the writers of one document, and stands or falls with it.
 */
export class ChildrenWrite {
  private readonly children: readonly (ChildPlan & { statements: Statements; interceptions: Interceptions })[];

  constructor(
    private readonly session: Session,
    private readonly spec: TableSpec,
    private readonly parent: TablePlan,
    logger: Log,
  ) {
    this.children = (parent.children ?? []).map((child) => ({
      ...child,
      statements: new Statements(session, child.plan, child.spec.options),
      interceptions: new Interceptions(session, child.plan, logger),
    }));
  }

  /** Whether the rows of a new parent can go in before any of the tables has its key. */
  async mayWaitForKeys(): Promise<boolean> {
    for (const { plan } of this.children) if (plan.table || (await isPublished(this.session, plan))) return false;
    return true;
  }

  /** For the children of a new parent, once that has its key. `hadRepeats` says that it has lost rows to later ones. */
  async addKeys(hadRepeats: boolean): Promise<void> {
    const { session, parent } = this;
    for (const { plan } of this.children) {
      if (plan.table) continue;
      // `cmin` numbers the statements of this transaction, and a row's own children come after it.
      if (hadRepeats) {
        await session.run(
          `delete from ${plan.sql} c using ${parent.sql} p
          where c.${plan.ids[0].sql} = p.${parent.ids[0].sql} and c.cmin::text::bigint < p.cmin::text::bigint`,
        );
      }
      await session.run(addingKey(plan));
    }
  }

  /** The first value that a child's column is too small for, with the place of its document. */
  async findExcess(parents: Rows): Promise<{ plan: TablePlan; column: PlannedColumn; place: number } | undefined> {
    for (const [index, all] of parents.children.entries()) {
      const { plan, statements } = this.children[index];
      if (!plan.columns.some(({ fit }) => fit.exceeds)) continue;
      const rows = rowsUnder(parents, all);
      const excess = rows.count > 0 ? await statements.findExcess(rows) : undefined;
      if (!excess) continue;
      return { plan, column: excess.column, place: all.starts.findLastIndex((at) => at <= rows.places[excess.row]) };
    }
    return undefined;
  }

  /** Gives rows that have just been written their children, and no others. `areNew` says that all were inserted. */
  async replace(parents: Rows, areNew: boolean, upsert: Upsert = EACH_ONCE): Promise<void> {
    const idColumn = this.parent.ids[0]?.index;
    for (const [index, child] of this.children.entries()) {
      const all = parents.children.at(index);
      // An update keeps what the schema no longer has, as it does in a column.
      if (!all && this.spec.options.operationType === 'update') continue;
      const owners = all?.lacks || upsert !== EACH_ONCE ? lastWithArray(parents, all?.lacks, upsert) : parents;
      // A parent that is new to its table may still have had children, if someone has deleted it by hand.
      if (!(areNew && child.beganEmpty)) await this.delete(child, owners, idColumn, false);
      const rows = all && rowsUnder(owners, all);
      if (rows && (await child.statements.insert(rows)) < rows.count) await child.interceptions.note('write');
    }
    // A trigger may have kept a parent out.
    if (this.parent.table?.hasHooks) await this.removeOrphans(parents, idColumn);
  }

  /** Deletes the children of those of these ids that have no row. */
  async removeOrphans(ids: Rows, idColumn: number): Promise<void> {
    for (const child of this.children) await this.delete(child, ids, idColumn, true);
  }

  private async delete(
    { plan, interceptions }: (typeof this.children)[number],
    ids: Rows,
    index: number,
    onlyOrphans: boolean,
  ): Promise<void> {
    if (ids.count === 0) return;
    const { session, parent } = this;
    const stage = new Stage(ids);
    const isOf = (table: TablePlan): string => sameId(table, stage, [{ ...table.ids[0], index }]);
    const isOrphan = (): string => `(select true from ${parent.sql} t where ${isOf(parent)} limit 1) is null`;
    const isChosen = onlyOrphans ? `${isOf(plan)} and ${isOrphan()}` : isOf(plan);
    await session.run(`delete from ${plan.sql} t using ${stage.from} where ${isChosen}`, stage.values);
    if (!plan.table?.hasHooks) return;
    const left = await session.rows(`select from ${plan.sql} t, ${stage.from} where ${isChosen} limit 1`, stage.values);
    if (left.length > 0) await interceptions.note('delete');
  }
}

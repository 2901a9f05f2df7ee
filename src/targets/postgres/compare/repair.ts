import type { OnDelete } from '../../options.js';
import type { Interceptions } from '../interceptions.js';
import { ensureReplicaIdentity } from '../publications.js';
import { removing } from '../removals.js';
import type { Session } from '../session.js';
import { keyOfCopy } from './differences.js';
import type { Side, Sides } from './sides.js';

/** Settles which rows of a table go, and which of a frame are written. */
export class TableRepair {
  /** `addsRows` says that a row is not written over another, so that one which differs has to go. */
  constructor(
    private readonly session: Session,
    private readonly sides: Sides,
    private readonly addsRows: boolean,
    private readonly interceptions: Interceptions,
  ) {}

  /** Removes the rows that the frame lacks. */
  async removeAbsent(onAbsent: OnDelete): Promise<void> {
    if (onAbsent === 'ignore') return;
    const absent = `select * from (${this.rowsOf('held')}) h where not exists(select from (${this.rowsOf('wanted')}) w where w.key = h.key)`;
    await this.remove(absent, onAbsent === 'mark');
  }

  /** Of the rows with an id that the frame has, deletes those that writing would leave over. */
  async removeSurplus(onAbsent: OnDelete): Promise<void> {
    const { sides } = this;
    if (sides.ids.length === 0) return;
    const isInFrame = `exists(select from (${this.rowsOf('wanted')}) w where w.key = own.key)`;
    if (!this.addsRows) {
      const duplicates = `select * from (${this.rowsOf('held', sides.heldWhere('true'))}) own where copy > 1 and ${isInFrame}`;
      return onAbsent === 'ignore' ? undefined : this.remove(duplicates, false);
    }
    const numbered = (side: Side): string =>
      `select *, row_number() over (partition by key) as nth from (${this.unmatched(side)}) lone`;
    // Unless extra rows may go, only as many do as are written in their place.
    const isReplaced = `exists(select from (${numbered('wanted')}) w where w.key = own.key and w.nth = own.nth)`;
    const isSurplus = onAbsent === 'ignore' ? isReplaced : isInFrame;
    await this.remove(`select * from (${numbered('held')}) own where ${isSurplus}`, false);
  }

  /** The places in the frame of the rows to write. */
  async placesToWrite(): Promise<Set<number>> {
    const rows = this.addsRows ? this.unmatched('wanted') : this.rowsOf('wanted');
    const [{ places }] = await this.session.rows<{ places: number[] | null }>(
      `select json_agg(n) as places from (${rows}) w`,
      this.sides.values,
    );
    return new Set(places);
  }

  private unmatched(side: Side): string {
    return `select * from (${this.rowsOf(side)}) a where not exists(
      select from (${this.rowsOf(side === 'held' ? 'wanted' : 'held')}) b where (a.key, a.digest, a.copy) = (b.key, b.digest, b.copy))`;
  }

  /** The chosen rows of a side. `copy` counts those that nothing else tells apart. */
  private rowsOf(side: Side, from: string = this.sides[side]): string {
    const { sides, addsRows } = this;
    const hasIds = sides.ids.length > 0;
    const place = side === 'held' ? 'tableoid, ctid' : 'n';
    const rows = `select ${place}, ${hasIds ? sides.key(side) : 'null'} as id, ${addsRows ? sides.digest(side) : 'null'} as digest from ${from}`;
    const counted = `select *, row_number() over (partition by id, digest order by ${place}) as copy from (${rows}) plain`;
    const key = hasIds ? 'id' : keyOfCopy('digest', 'copy');
    return `select *, ${key} as key from (${counted}) counted where ${sides.isChosen(key)}`;
  }

  private async remove(rows: string, marks: boolean): Promise<void> {
    if (!(await removeRows(this.session, this.sides, rows, marks)))
      await this.interceptions.note(marks ? 'mark' : 'delete');
  }
}

/** In one statement, since a place may pass to another row after it. Gives whether the table has let all rows go. */
async function removeRows(session: Session, { plan, values }: Sides, rows: string, marks: boolean): Promise<boolean> {
  if (!plan.table) return true;
  const [{ count }] = await session.rows<{ count: number }>(
    `select count(*)::int as count from (${rows}) gone`,
    values,
  );
  // A user who may not delete can still repair other rows.
  if (count === 0) return true;
  await ensureReplicaIdentity(session, plan);
  const isSame = (gone: string): string =>
    `t.ctid = any(array(select ctid from ${gone})) and t.tableoid = gone.tableoid and t.ctid = gone.ctid`;
  // A rule may make several statements of one, which cannot share a `WITH`.
  const text = plan.table.takesCopy
    ? `with gone as materialized (${rows}) ${removing(plan, marks, 'gone', isSame('gone'))}`
    : removing(plan, marks, `(${rows}) gone`, isSame(`(${rows}) places`));
  const { rowCount } = await session.run(text, values);
  return !plan.table.hasHooks || rowCount! >= count;
}

/** Deletes those of the chosen documents' rows in a child table whose parent is not there, or no longer. */
export async function removeOrphans(session: Session, parent: Sides, child: Sides): Promise<void> {
  const orphans = `select * from (select tableoid, ctid, ${child.key('held')} as key from ${child.held}) own
    where not exists(select from ${parent.heldWhere('true')} where ${parent.key('held')} = own.key)`;
  await removeRows(session, child, orphans, false);
}

import { DigestSet } from '../digest-set.js';
import { addingKey, isBytewise, type TablePlan } from './plan.js';
import { isUniqueViolation, SAFE_ID_BYTES } from './refusals.js';
import type { Rows } from './rows.js';
import { Refusal, type Session } from './session.js';

/** The primary key of a table that we have just made. Building it after the rows is quicker than keeping it up. */
export class LateKey {
  private readonly answers = new WeakMap<Rows, boolean>();

  constructor(
    private readonly session: Session,
    private readonly plan: TablePlan,
  ) {}

  /** Whether the rows can go in before the key, by one `COPY`. It can be asked ahead, while the server is busy. */
  mayWaitFor(rows: Rows): boolean {
    if (!this.answers.has(rows)) this.answers.set(rows, this.haveShortDistinctIds(rows));
    return this.answers.get(rows)!;
  }

  private haveShortDistinctIds(rows: Rows): boolean {
    const { ids } = this.plan;
    if (!ids.every(isBytewise)) return false;
    const view = new DataView(rows.bytes.buffer, rows.bytes.byteOffset, rows.bytes.length);
    const seen = new DigestSet(rows.count);
    for (let row = 0; row < rows.count; row++) {
      let high = 0x811c9dc5 | 0;
      let low = 0;
      let size = 0;
      for (let id = 0; id < ids.length; id++) {
        const start = rows.startOf(row, ids[id].index);
        const end = rows.endOf(start);
        size += end - start;
        // A cell has four bytes at least, so its last word can overlap the one before.
        for (let at = start; at < end; at += 4) {
          const word = view.getInt32(Math.min(at, end - 4), true);
          high = Math.imul(high ^ word, 0x9e3779b1);
          high ^= high >>> 15;
          low = Math.imul(low ^ word, 0x85ebca6b);
          low ^= low >>> 16;
        }
      }
      // Only an index that is in place can say whose id is too long.
      if (size > SAFE_ID_BYTES || !seen.addDigest(high || 1, low)) return false;
    }
    return true;
  }

  /** Gives the number of rows that had to go, since a later one has their id. */
  async add(): Promise<number> {
    const { session, plan } = this;
    const ids = plan.ids.map(({ sql }) => sql).join(', ');
    const adding = addingKey(plan);
    const outcome = await session.attempt(() => session.run(adding));
    if (!(outcome instanceof Refusal)) return 0;
    if (!isUniqueViolation(outcome)) throw outcome;
    // `cmin` numbers the statements of this transaction. A row's place in the table does not tell when it came.
    const { rowCount } = await session.run(
      `delete from ${plan.sql} where ctid = any(array(
        select place from (select ctid, row_number() over (partition by ${ids} order by cmin::text::bigint desc) from ${plan.sql}) ranked(place, age)
        where age > 1))`,
    );
    await session.run(adding);
    return rowCount!;
  }
}

import type { TableColumn } from '../catalog.js';
import type { PlannedColumn, TablePlan } from '../plan.js';
import type { Rows } from '../rows.js';
import { Refusal, type Session } from '../session.js';
import { Stage } from '../stage.js';
import { sameId } from '../statements.js';
import type { Holders } from './holders.js';
import { mentions, type UniqueIndex } from './indexes.js';

const FAR = 10_007;
const RANDOM_LETTERS = 16;
/** The catalog adds this to a length. */
const HEADER = 4;
/** Foreign keys that would set their columns to null or to a default, and so lose their rows' parents. */
const DETACHING = ['n', 'd'];

/** SQL for values that the row `t` could have in a column, and no other row has. */
function spareValues(plan: TablePlan, { sql }: PlannedColumn, { base }: TableColumn): string[] {
  // A row that waits may want the very next value, so a distant one is tried first.
  const beyond = (unit: string): string[] =>
    [FAR, 1].flatMap((gap) => [
      `(select max(${sql}) from ${plan.sql}) + (s.n + ${gap}) * ${unit}`,
      `(select min(${sql}) from ${plan.sql}) - (s.n + ${gap}) * ${unit}`,
    ]);
  if (base.isArray) return [];
  if (/^(int[248]|float[48]|numeric|date)$/.test(base.name)) return beyond('1');
  if (/^timestamp(tz)?$/.test(base.name)) return beyond(`interval '1 day'`);
  if (base.name === 'uuid') return ['gen_random_uuid()'];
  if (base.name === 'bytea') return ['uuid_send(gen_random_uuid())'];
  if (base.name === 'bool') return [`not t.${sql}`];
  if (!/^(text|varchar|bpchar|citext)$/.test(base.name)) return [];
  const limit = base.modifier < 0 ? undefined : base.modifier - HEADER;
  const size = Math.min(RANDOM_LETTERS, limit ?? Infinity);
  const letters = `left(translate(md5(gen_random_uuid()::text), '0123456789', 'ghijklmnop'), ${size})`;
  // The old text stays behind the letters, since a check may ask for its shape, as for the @ of an address.
  const rest = limit === undefined ? `t.${sql}::text` : `right(t.${sql}::text, ${limit - size})`;
  // A text of a fixed form, such as a phone number or a hex id, gets other digits instead. Those may clash, so they get two tries.
  const digits = `(select string_agg(case when c ~ '[0-9]' and i > 2 then floor(random() * 10)::text else c end, '' order by i)
    from regexp_split_to_table(t.${sql}::text, '') with ordinality letters(c, i))`;
  return [`${letters} || ${rest}`, digits, digits].map((value) => `(${value})::${base.sql}`);
}

/** Gives the number of rows whose value has changed. */
async function assign(
  session: Session,
  plan: TablePlan,
  rows: Rows,
  { sql }: PlannedColumn,
  value: string,
): Promise<number> {
  const stage = new Stage(rows);
  const isSame = sameId(plan, stage);
  const text = `update ${plan.sql} t set ${sql} = ${value} from ${stage.from} where ${isSame} and t.${sql}::text is distinct from (${value})::text`;
  return (await session.run(text, stage.values)).rowCount!;
}

/**
 * Makes rows give up their values in an index, by an update that their own write then replaces. Deleting them instead would
 * fire `ON DELETE CASCADE`, and lose the user's columns. False if the table takes none of the values that we can think of.
 */
export async function park(
  session: Session,
  plan: TablePlan,
  holders: Holders,
  index: UniqueIndex,
  pieces: readonly Rows[],
): Promise<boolean> {
  const { columns, partitionKeys } = holders.rules;
  // Another value in a column of the predicate may leave the row in the index, so those come last.
  const ofKeys = holders.columnsOf({ ...index, predicate: 'true' }).toReversed();
  for (const existing of new Set([...ofKeys, ...holders.columnsOf(index)])) {
    const column = plan.columns.find((each) => each.existing === existing);
    if (!column || column.field.name === '_id' || plan.ids.includes(column)) continue;
    if (pieces.some((rows) => rows.anyLacks(column.index))) continue;
    const rules = columns.find(({ name }) => name === column.name)!;
    // A row moves to another partition by a delete.
    if (mentions(partitionKeys, rules) || rules.onUpdate.some((action) => DETACHING.includes(action))) continue;
    const takesNull = !existing.isRequired && !index.areNullsEqual && rules.onUpdate.length === 0;
    for (const value of [...(takesNull ? ['null'] : []), ...spareValues(plan, column, existing)]) {
      const outcome = await session.attempt(async () => {
        let changed = 0;
        for (const rows of pieces) changed += await assign(session, plan, rows, column, value);
        return changed;
      });
      if (!(outcome instanceof Refusal) && outcome > 0) return true;
    }
  }
  return false;
}

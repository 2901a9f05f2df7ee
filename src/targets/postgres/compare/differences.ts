import type { Difference } from '../../comparison.js';
import { keyOf } from '../plan.js';
import type { Session } from '../session.js';
import { withChildren } from './child-differences.js';
import { differs, isOdd, ODD_IDS, pathsOf, rowsDiffer, usualRows } from './fragments.js';
import type { Cell, Side, Sides } from './sides.js';

/** The index of a cell, and then keys and indexes inside its value. */
export type CellPath = [cell: number, ...steps: (string | number)[]];

/** A difference as the server gives it. */
export type Found = [
  kind: Difference['kind'],
  key: string,
  idTexts: (string | null)[],
  paths: CellPath[] | null,
  childRows?: [child: number, positions: (number | null)[], paths: CellPath[] | null][],
];

const ROWS_PER_FETCH = 5000;

/** How many ids do not have one row at most on each side. */
interface OddIds {
  /** Those that only the frame repeats, and whose rows the writer makes one. */
  readonly merged: number;
  /** The other repeated ones, and null. */
  readonly unpaired: number;
}

/** Notes such ids in a temporary table, for `findDifferences`. */
export async function findOddIds(session: Session, sides: Sides): Promise<OddIds> {
  const { plan } = sides;
  if (plan.ids.length === 0) return { merged: 0, unpaired: 0 };
  const oddOf = (side: Side): string => {
    const ids = sides.identities(side);
    return `select ${sides.key(side)} as key, ${side === 'wanted' && sides.merges} and num_nulls(${ids}) = 0 as is_merged
      from ${sides[side]} group by ${ids} having count(*) > 1 or num_nulls(${ids}) > 0`;
  };
  const isKeyed = !plan.table || (keyOf(plan).isUnique && plan.ids.every(({ existing }) => existing?.isRequired));
  await session.run(`create temporary table ${ODD_IDS} (key text collate "C", is_merged boolean) on commit drop`);
  const all = isKeyed ? oddOf('wanted') : `${oddOf('wanted')} union all ${oddOf('held')}`;
  const [counts] = await session.rows<OddIds>(
    `with odd as (insert into ${ODD_IDS} select key, bool_and(is_merged) from (${all}) sides group by key returning is_merged)
    select (count(*) filter (where is_merged))::float8 as merged, (count(*) filter (where not is_merged))::float8 as unpaired from odd`,
    sides.values,
  );
  return counts;
}

/** The key and the id of each row that the frame repeats. */
export async function findMergedIds(session: Session, sides: Sides): Promise<{ key: string; ids: Found[2] }[]> {
  const rows = await session.rows<{ key: string; ids: string }>(
    `select distinct on (1) ${sides.key('wanted')} as key, to_json(${sides.idTexts('wanted')})::text as ids
    from ${sides.wanted} where ${isOdd(sides, 'wanted', 'odd.is_merged')}`,
    sides.values,
  );
  return rows.map(({ key, ids }) => ({ key, ids: JSON.parse(ids) }));
}

function ofPairs(sides: Sides, hasOddIds: boolean): string {
  const { cells } = sides;
  const named = (kind: string, side: Side, paths: string = 'null'): string =>
    `json_build_array('${kind}', ${sides.key(side)}, ${sides.idTexts(side)}, ${paths})`;
  return `select case when t.xmin is null then ${named('missing', 'wanted')} when s.found is null then ${named('extra', 'held')}
      else ${named('different', 'wanted', pathsOf(cells))} end::text as found
    from ${usualRows(sides, 'wanted', hasOddIds)} full join ${usualRows(sides, 'held', hasOddIds)} on ${sides.isPair}
    where ${rowsDiffer(cells)}`;
}

/** The last row wins, but two reads need not have one order. So the table may hold any, or under `update` a blend. */
function ofMergedIds(sides: Sides): string {
  const { cells } = sides;
  const bits = (test: (cell: Cell) => string): string =>
    `array_to_string(array[${cells.map((cell) => `(${test(cell)})::int`)}], '')::varbit`;
  const repeats = `(select * from ${sides.wanted} where ${isOdd(sides, 'wanted', 'odd.is_merged')} offset 0) s`;
  // A bit for each cell, since both sides of a wide table are more columns than the server can sort.
  const pairs = `select ${sides.key('wanted')} as key, ${sides.idTexts('wanted')} as ids, t.xmin as is_held,
      ${bits(differs)} as wrong, ${bits(({ stays = 'false' }) => `not ${stays}`)} as written
    from ${repeats} left join ${sides.held} on ${sides.isPair} offset 0`;
  const unmatched = 'bit_or(wrong) & ~bit_or(written & ~wrong)';
  const isWrong = cells[0].stays ? `position(B'1' in ${unmatched}) > 0` : `bool_and(position(B'1' in wrong) > 0)`;
  const paths = `(select json_agg(array[i]) from generate_series(0, ${cells.length - 1}) i where get_bit(unmatched, i) = 1)`;
  return `select json_build_array(case when is_held then 'different' else 'missing' end, key, ids, case when is_held then ${paths} end)::text as found
    from (select key, min(ids) as ids, bool_or(is_held) as is_held, ${unmatched} as unmatched from (${pairs}) pairs
      group by key having count(is_held) = 0 or ${isWrong}) merged`;
}

/** The rows of such an id agree if each is on both sides equally often. */
function ofUnpairedIds(sides: Sides): string {
  const rowsOf = (side: Side): string =>
    `select ${sides.key(side)} as key, ${sides.idTexts(side)} as ids, ${sides.digest(side)} as digest, ${side === 'held'} as is_held
    from ${sides[side]} where ${isOdd(sides, side, 'not odd.is_merged')}`;
  // Where one of an id's rows is right, the others are extra. A digest cannot tell that if the writer leaves some values be.
  const hasRight = sides.cells[0].stays ? 'true' : 'bool_or(held > 0 and wanted > 0)';
  const hasTwin = `sum(held) > 1 and ${hasRight} and not key::jsonb @> '[null]'`;
  // Rows that were inserted under one id may be a history, of which the source has only the end.
  const [isShort, isOver] = sides.merges
    ? ['sum(held) = 0', `sum(wanted) = 0 or (${hasTwin})`]
    : ['bool_and(held <= wanted)', 'bool_and(held >= wanted)'];
  return `select json_build_array(case when ${isShort} then 'missing' when ${isOver} then 'extra' else 'different' end,
      key, min(ids), null)::text as found
    from (select key, min(ids) as ids, count(*) filter (where is_held) as held, count(*) filter (where not is_held) as wanted
      from (${rowsOf('wanted')} union all ${rowsOf('held')}) sides group by key, digest) counts
    group by key having bool_or(held <> wanted)`;
}

/** A row without an id is named by its values, and by how many equal ones come before it. */
export function keyOfCopy(digest: string, copy: string): string {
  return `(encode(${digest}, 'hex') || ' ' || ${copy})`;
}

function ofRowsWithoutIds(sides: Sides): string {
  const rowsOf = (side: Side): string =>
    `select ${sides.digest(side)} as digest, ${side === 'held'} as is_held from ${sides[side]}`;
  const key = keyOfCopy('digest', 'copy');
  return `select json_build_array(case when held < wanted then 'missing' else 'extra' end, ${key}, '[]'::json, null)::text as found
    from (select digest, count(*) filter (where is_held) as held, count(*) filter (where not is_held) as wanted
      from (${rowsOf('wanted')} union all ${rowsOf('held')}) sides group by digest) counts,
      generate_series(least(held, wanted) + 1, greatest(held, wanted)) copy
    where held <> wanted and ${sides.isChosen(key)}`;
}

/** Each piece is the JSON of some `Found`. */
export async function* findDifferences(
  session: Session,
  sides: Sides,
  children: readonly Sides[],
  odd: OddIds,
): AsyncGenerator<string> {
  const hasOddIds = odd.merged + odd.unpaired > 0;
  const queries = [sides.ids.length > 0 ? ofPairs(sides, hasOddIds) : ofRowsWithoutIds(sides)];
  if (odd.merged > 0) queries.push(ofMergedIds(sides));
  if (odd.unpaired > 0) queries.push(ofUnpairedIds(sides));
  const own = queries.join(' union all ');
  const all = children.length > 0 ? withChildren(own, sides, children, hasOddIds) : own;
  await session.run(`declare tidemark_found no scroll cursor for ${all}`, sides.values);
  for (let count = ROWS_PER_FETCH; count === ROWS_PER_FETCH;) {
    const rows = await session.rows<{ found: string }>(`fetch ${ROWS_PER_FETCH} from tidemark_found`);
    count = rows.length;
    if (count > 0) yield `[${rows.map(({ found }) => found)}]`;
  }
}

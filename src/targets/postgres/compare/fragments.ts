// Pieces of SQL that the comparisons of a table and of its child tables share.
import type { Cell, Side, Sides } from './sides.js';

/** The ids that do not have one row at most on each side. */
export const ODD_IDS = 'pg_temp.tidemark_odd_ids';
export const MAX_PATHS = 20;

/** Text shows all that `=` passes over: letter case, the places of a decimal, the sign of a zero. */
export function differs({ wanted, held, stays }: Cell): string {
  const isOther = `${wanted}::text collate "C" is distinct from ${held}::text collate "C"`;
  return `(not record_image_eq(row(${wanted}), row(${held})) and ${isOther}${stays ? ` and not ${stays}` : ''})`;
}

/** Goes down into arrays and objects for as long as both sides have the same kind. */
export function pathsOf(cells: readonly Cell[]): string {
  const seeds = cells.map((cell, i) => {
    const values = cell.isArray || cell.name === 'jsonb' ? `, ${cell.wanted}, ${cell.held}` : '';
    return `case when ${differs(cell)} then jsonb_build_array(${i}${values}) end`;
  });
  const both = (kind: string): string => `jsonb_typeof(a) = '${kind}' and jsonb_typeof(b) = '${kind}'`;
  return `(with recursive walk(path, a, b) as (
      select jsonb_build_array(seed -> 0), seed -> 1, seed -> 2 from unnest(array[${seeds}]) seed where seed is not null
      union all
      select path || step, x, y from walk, lateral (
        select to_jsonb(k), a -> k, b -> k from jsonb_object_keys(case when ${both('object')} then a || b end) k
        union all
        select to_jsonb(i), a -> i, b -> i
        from generate_series(0, case when ${both('array')} then greatest(jsonb_array_length(a), jsonb_array_length(b)) - 1 end) i
      ) inside(step, x, y) where x::text is distinct from y::text
    ) select json_agg(path) from (
      select path from walk where ((${both('object')} or ${both('array')}) and a::text <> b::text) is not true limit ${MAX_PATHS}
    ) ends)`;
}

/** For a full join of the two sides. Nearly all rows have the same bytes on both, which is quick to see. */
export function rowsDiffer(cells: readonly Cell[]): string {
  return `case when t.xmin is null or s.found is null then true
    when record_image_eq(row(${cells.map((cell) => cell.wanted)}), row(${cells.map((cell) => cell.held)})) then false
    else ${cells.map(differs).join(' or ')} end`;
}

export function isOdd(sides: Sides, side: Side, condition: string = 'true'): string {
  return `exists(select from ${ODD_IDS} odd where odd.key = ${sides.key(side)} and ${condition})`;
}

/** A side without the rows of odd ids. */
export function usualRows(sides: Sides, side: Side, hasOddIds: boolean): string {
  if (!hasOddIds) return sides[side];
  return `(select * from ${sides[side]} where not ${isOdd(sides, side)}) ${side === 'wanted' ? 's' : 't'}`;
}

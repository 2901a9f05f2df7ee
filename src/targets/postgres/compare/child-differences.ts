import { keyOf } from '../plan.js';
import { differs, isOdd, MAX_PATHS, pathsOf, rowsDiffer, usualRows } from './fragments.js';
import type { Side, Sides } from './sides.js';

// Each query here gives child rows that differ: their document's `key` and `ids`, their `positions`, the `paths` of their
// wrong cells, and for a row that the table lacks, in how many `repeats` of the document the frame has it.

function positionsOf(child: Sides, side: Side): string {
  return `array[${child.identities(side).slice(1)}]::bigint[]`;
}

/** Of a row that either side may lack. */
function namesOf(child: Sides): string {
  const either = (of: (side: Side) => string): string =>
    `case when s.found then ${of('wanted')} else ${of('held')} end`;
  return `${either((side) => child.key(side))} as key, ${either((side) => child.idTexts(side))} as ids,
    ${either((side) => positionsOf(child, side))} as positions`;
}

function ofPairs(child: Sides, hasOddIds: boolean): string {
  return `select ${namesOf(child)}, case when s.found and t.xmin then ${pathsOf(child.cells)} end as paths, null::bigint as repeats
    from ${usualRows(child, 'wanted', hasOddIds)} full join ${usualRows(child, 'held', hasOddIds)} on ${child.isPair}
    where ${rowsDiffer(child.cells)}`;
}

/** The table may hold any of the frame's versions of a document, so a row is wrong only if it agrees with none. */
function ofOddIds(child: Sides): string {
  const odd = (side: Side): string => `(select * from ${child[side]} where ${isOdd(child, side)})`;
  const pairs = `select ${namesOf(child)}, t.xmin as is_held, s.found and not (${child.cells.map(differs).join(' or ')}) as agrees
    from ${odd('wanted')} s full join ${odd('held')} t on ${child.isPair}`;
  return `select key, min(ids), positions, null::json, case when count(is_held) = 0 then count(*) end
    from (${pairs}) pairs group by key, positions having bool_or(agrees) is not true`;
}

/** Only a table that has lost its key can have them. */
function ofTwins(child: Sides): string {
  return `select ${child.key('held')}, min(${child.idTexts('held')}), ${positionsOf(child, 'held')}, null::json, null::bigint
    from ${child.held} group by ${child.identities('held')} having count(*) > 1`;
}

/** Gives the `key` and the `ids` of each document whose child rows differ, whether it `is_wanted`, and their `places`. */
function ofDocuments(parent: Sides, children: readonly Sides[], hasOddIds: boolean): string {
  const rows = children.flatMap((child, i) =>
    [
      ofPairs(child, hasOddIds),
      ...(hasOddIds ? [ofOddIds(child)] : []),
      ...(keyOf(child.plan).isUnique ? [] : [ofTwins(child)]),
    ].map((query) => `select ${i} as child, * from (${query}) found`),
  );
  const writes = children.map((_, i) => `count(*) filter (where not ${parent.keepsChild(i)})`);
  const wanted = `select ${parent.key('wanted')} as key, array[${writes}] as writes from ${parent.wanted} group by 1`;
  const held = `select distinct ${parent.key('held')} as key from ${parent.heldWhere('true')}`;
  // Children stay with a parent that is kept after its document has gone.
  return `select key, min(ids) as ids, count(w.key) > 0 as is_wanted,
      to_json((array_agg(json_build_array(child, positions, paths) order by child, positions))[1:${MAX_PATHS}]) as places
    from (${rows.join(' union all ')}) d left join (${wanted}) w using (key) left join (${held}) h using (key)
    where case when w.key is null then h.key is null
      else writes[child + 1] > 0 and coalesce(repeats >= writes[child + 1], true) end
    group by key`;
}

/**
 * Adds the differences of the child tables to `own`, those of the parent, so that a document has one. It is one query,
 * which sees all tables at the same moment.
 */
export function withChildren(own: string, parent: Sides, children: readonly Sides[], hasOddIds: boolean): string {
  return `select case when c.key is null then own.found
      when own.found is null then json_build_array(case when is_wanted then 'different' else 'extra' end, key, ids, '[]'::json, places)::text
      else (own.found::jsonb || jsonb_build_array(places))::text end as found
    from (${own}) own full join (${ofDocuments(parent, children, hasOddIds)}) c on c.key = own.found::json ->> 1`;
}

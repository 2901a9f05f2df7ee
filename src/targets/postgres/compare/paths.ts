import { isWrapperKey } from '../../../bson/from-json.js';
import { pathOf } from '../../../bson/mismatch.js';
import { stepsOf } from '../../../nested/layout.js';
import type { CellPath, Found } from './differences.js';
import { MAX_PATHS } from './fragments.js';
import type { Sides } from './sides.js';

type Steps = (string | number)[];

function stepsInRow({ cells, spec, plan }: Sides, paths: readonly CellPath[]): Steps[] {
  return paths
    .toSorted(([a], [b]) => a - b)
    .map(([cell, ...steps]) => {
      const { field } = cells[cell];
      const isFlat = spec.level && !plan.ids.some((id) => id.field.name === field);
      const wrapper = steps.findIndex((step) => typeof step === 'string' && isWrapperKey(step));
      return [...(isFlat ? stepsOf(field) : [field]), ...(wrapper < 0 ? steps : steps.slice(0, wrapper))];
    });
}

/** Where a document differs, as the frame names its fields, whichever table holds them. */
export function pathsIn([, , , own, places = []]: Found, parent: Sides, children: readonly Sides[]): string[] {
  // Without paths, the id does not have the same rows on both sides.
  if (!own) return parent.plan.ids.map(({ field }) => pathOf([field.name]));
  const below = places.flatMap(([index, positions, paths]) => {
    const child = children[index];
    // The table of an array that the schema has lost has no level.
    const arrays = parent.spec.layout!.children[index]?.arrays ?? [stepsOf(child.spec.claim!.path)];
    const item = arrays.flatMap((steps, level) => [...steps, positions[level] ?? []].flat());
    return paths ? stepsInRow(child, paths).map((steps) => [...item, ...steps]) : [item];
  });
  return [...new Set([...stepsInRow(parent, own), ...below].map(pathOf))].slice(0, MAX_PATHS);
}
